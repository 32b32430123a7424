"""The shield that looks ahead: the signs of danger, and the review of a step that shows one."""
