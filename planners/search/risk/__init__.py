"""The delay that trips and failed starts are expected to add to a plan, and changes that lower it."""
