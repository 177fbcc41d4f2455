"""The routes. Each says in `offers` whether it suits a problem, and what it would cost."""
