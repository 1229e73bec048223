"""Reading logs, as people have them, into the columns of `vista.data.schema`.

`discover.find_files` lists a log, `infer.infer_layout` decides once what its columns mean,
`splits.plan_splits` cuts it into units of work, and `splits.read_split` reads one, in any process.
`request` reads the values of a request.
"""
