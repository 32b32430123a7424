"""A quick, rough model of the rules, on which priorities are improved before any is played for real."""
