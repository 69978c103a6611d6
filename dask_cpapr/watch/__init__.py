"""The command `watch`: a folder that follows a log from run to run.

- `folder` is what is stored between runs, and `tracking` follows each incident through them.
- `checks` tests the periods that have changed, and `silence` a log that brings nothing.
- `refit` keeps the model up to date, and `page` shows the incidents with their `course`.
- `run` takes these steps in an order that may be cut short anywhere.
"""
