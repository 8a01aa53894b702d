"""Reading and writing files.

| Module | Job |
|---|---|
| `files` | Paths, and atomic writes |
| `storage` | `save` and `load` |
| `schema`, `format1` | What is stored of each class, and the upgrade of format 1 |
| `vectors` | `read_lattice` and `write_lattice` |
| `vector_text` | Finding a generating vector in the rows of a text file |
| `number_table` | Turning a text file into rows of integers |
"""
