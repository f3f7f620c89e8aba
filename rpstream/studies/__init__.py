"""The papers' experiments. Each study is a module whose `run` turns a `Setup` into a `Result`."""
