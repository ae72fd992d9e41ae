"""Read temperature profiles from tables, as people, spreadsheets and sounding archives save them.

`reader` is the entry point. It uses `cells` to split a file into rows, `layout` to find the tables
among them, `headers` to choose the columns, and `numbers` to read the values.
"""
