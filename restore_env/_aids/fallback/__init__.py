"""Steps for any number of operators and islands, on grids of any size, at a few transitions each.

Orders are taken from the top of ranked lists while rough budgets last (`choosing`), and the transition function then
says what has to go (`mending`). `passes` plays such steps to the end, and goes back where a start was a mistake.
"""
