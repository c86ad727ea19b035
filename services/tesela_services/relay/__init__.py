"""The one port at the centre that distant sites dial, and the way back to them."""
