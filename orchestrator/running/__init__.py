"""Running campaigns. Private: the public names are those of `data2ld.orchestrator`.

    run -> prepare -> plan -> dispatch -> Dask worker: tasks -> its child process: child -> the store's writer

`dispatch` tracks its `flights`, the `crew` of workers, and its `doubts` about fits that failed.
`job`, `tasks` and `process` load in every Dask worker, and so do not import the engine.
"""
