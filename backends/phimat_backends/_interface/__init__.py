"""The adapter's interface, parted by job and implemented with the array API standard alone.

Each part begins with the few methods that a library may have to supply. The rest only tune.
"""

from .loops import Loops
from .running import Intake, Runner
from .sparse import Sparse


class Backend(Sparse, Loops, Intake, Runner):
    """Serves any array API library as it is. Other adapters override what they do better."""
