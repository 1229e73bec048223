"""What is usual in a log, and what is done about events that are not.

`prepare` counts each new batch (`tally`), and adds it to the log's `profile`. Outliers stay in
storage, and `cleaning` leaves them out or bounds them whenever histories are read.
"""
