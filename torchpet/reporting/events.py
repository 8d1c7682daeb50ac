"""TensorBoard's event files.

TensorBoard frames the records, which adds 0.1 s to the imports. Its higher writers are not used:
they queue events for a thread, so a run that is killed would lose its last ones.
"""

import os
import time
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter


class EventFile:
    """A new event file in a folder. Every write reaches the file at once."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        name = f"events.out.tfevents.{time.time_ns() / 1e9:.6f}.{os.getpid()}"
        self._records = RecordWriter((folder / name).open("xb", buffering=0))
        self._write(Event(file_version="brain.Event:2"))

    def restart(self, step: int) -> None:
        """Void what earlier files hold from this step on."""
        self._write(Event(step=step, session_log=SessionLog(status=SessionLog.START)))

    def scalars(self, step: int, values: Mapping[str, float | None]) -> None:
        """Numbers by tag, leaving out those that are None."""
        known = [Summary.Value(tag=k, simple_value=x) for k, x in values.items() if x is not None]
        self._write(Event(step=step, summary=Summary(value=known)))

    def image(
        self, step: int, tag: str, png: bytes, shape: tuple[int, ...], description: str = ""
    ) -> None:
        """A colour PNG of ``(rows, columns)``."""
        image = Summary.Image(
            height=shape[0], width=shape[1], colorspace=3, encoded_image_string=png
        )
        value = Summary.Value(tag=tag, image=image)
        if description:
            value.metadata.plugin_data.plugin_name = "images"
            value.metadata.summary_description = description
        self._write(Event(step=step, summary=Summary(value=[value])))

    def hparams(self, values: Mapping[str, str | float]) -> None:
        """This run's row of the HParams table.

        No experiment is declared, so the columns are those of all the runs on show.
        """
        data = HParamsPluginData()
        data.session_start_info.start_time_secs = time.time()
        for key, setting in values.items():
            cell = data.session_start_info.hparams[key]
            if isinstance(setting, str):
                cell.string_value = setting
            elif isinstance(setting, bool):
                cell.bool_value = setting
            else:
                cell.number_value = setting
        value = Summary.Value(tag="_hparams_/session_start_info")
        value.metadata.plugin_data.plugin_name = "hparams"
        value.metadata.plugin_data.content = data.SerializeToString()
        value.tensor.dtype, value.tensor.float_val[:] = "DT_FLOAT", [0.0]
        self._write(Event(summary=Summary(value=[value])))

    def close(self) -> None:
        """Close the file."""
        self._records.close()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        self._records.write(event.SerializeToString())
