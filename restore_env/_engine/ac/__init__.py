"""The AC power flow, and the search for controls that keep its limits."""
