"""The Gramian ∫ e^(As)·Q·e^(Aᴴs) ds: its value, its gradient, and the operations for both."""
