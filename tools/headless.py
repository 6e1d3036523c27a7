"""Run a notebook's cells in this process with IPython, and collect the outputs that a Jupyter kernel would send."""

import os
import re
import sys
import traceback
from base64 import b64encode
from pathlib import Path
from typing import Any

import pandas
from IPython.core.displayhook import DisplayHook
from IPython.core.displaypub import DisplayPublisher
from IPython.core.interactiveshell import InteractiveShell
from nbformat import NotebookNode
from nbformat.v4 import new_output
from traitlets.config import Config

OVERWRITTEN = re.compile(r".*\r(?=[^\n])")


class Recorder:
    """The outputs of the running cell. What it prints, through Python or not, goes to `file` and becomes one output."""

    def __init__(self, file: Path) -> None:
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 1)
        sys.stdout = open(1, "w", 1, encoding="utf-8", closefd=False)  # noqa: SIM115
        self.printed = file.open(encoding="utf-8", errors="replace", newline="")
        self.outputs: list[NotebookNode] = []

    def read_printed(self) -> None:
        sys.stdout.flush()
        if text := self.printed.read():
            streams = [output for output in self.outputs if output.output_type == "stream"]
            if streams:
                streams[0].text = OVERWRITTEN.sub("", streams[0].text + text)
            else:
                self.outputs.append(new_output("stream", name="stdout", text=OVERWRITTEN.sub("", text)))

    def show(self, kind: str, data: dict, metadata: dict | None) -> None:
        self.read_printed()
        data = {form: b64encode(value).decode() if isinstance(value, bytes) else value for form, value in data.items()}
        self.outputs.append(new_output(kind, data, metadata=metadata or {}))

    def take(self) -> list[NotebookNode]:
        self.read_printed()
        taken = self.outputs
        self.outputs = []
        return taken


class LastValue(DisplayHook):
    """Records the value of a cell's last expression."""

    def write_output_prompt(self) -> None:
        pass

    def write_format_data(self, format_dict: dict, md_dict: dict | None = None) -> None:
        self.shell.recorder.show("execute_result", format_dict, md_dict)


class Displays(DisplayPublisher):
    """Records figures, and whatever else goes through `display`."""

    def publish(self, data: dict, metadata: dict | None = None, *_: Any, **__: Any) -> None:
        self.shell.recorder.show("display_data", data, metadata)


class Shell(InteractiveShell):
    """IPython without a terminal."""

    recorder: Recorder
    error: BaseException | None = None

    def enable_gui(self, gui: str | None = None) -> None:
        """Inline figures need no event loop."""

    def showtraceback(self, *_: Any, **__: Any) -> None:
        """Keep the error for `execute`. One that arises while a value is being displayed does not stop its cell."""
        self.error = sys.exc_info()[1]


def execute(notebook: NotebookNode, printed: Path) -> str | None:
    """Fill in the outputs of `notebook`, and return the first cell that fails with its traceback, or None.

    This takes over the process: its standard output goes to the file `printed`, and `__main__` becomes the notebook."""
    recorder = Recorder(printed)
    config = Config(HistoryManager={"enabled": False})
    shell = Shell.instance(config=config, displayhook_class=LastValue, display_pub_class=Displays)
    shell.recorder = recorder
    shell.enable_matplotlib("inline")
    pandas.set_option("display.max_columns", 20)  # its default in a kernel; elsewhere it fits tables to the terminal
    for cell in notebook.cells:
        if cell.cell_type == "code":
            result = shell.run_cell(cell.source, store_history=True)
            cell.execution_count = None
            cell.outputs = recorder.take()
            if error := result.error_before_exec or result.error_in_exec or shell.error:
                text = "".join(output.get("text", "") for output in cell.outputs)
                return f"{cell.source}\n{'-' * 40}\n{text}{''.join(traceback.format_exception(error))}"
    return None
