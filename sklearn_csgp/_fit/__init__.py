"""From checked arguments and rows to fitted attributes: the schedule of one fit."""
