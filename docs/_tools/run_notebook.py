"""Run a notebook in the working folder, and save it with its outputs: run_notebook.py FROM TO."""

import sys

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

SECONDS_FOR_A_CELL = 900

if __name__ == "__main__":
    source, destination = sys.argv[1:]
    notebook = nbformat.read(source, as_version=4)
    client = NotebookClient(
        notebook,
        timeout=SECONDS_FOR_A_CELL,
        record_timing=False,
        coalesce_streams=True,
        store_widget_state=False,
        config=Config(KernelManager={"transport": "ipc"}),  # so that the kernel opens no port
    )
    client.execute()
    nbformat.write(notebook, destination)
