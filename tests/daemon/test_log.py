import json
import logging

import structlog

from deadtime.daemon.log import logging_to_stderr


def test_a_flood_is_cut_short_and_every_line_is_json(capfd):
    with logging_to_stderr():
        log = structlog.get_logger()
        for _ in range(1000):
            log.warning("alarm", loop='a"\n\x1b[31m')
        log.debug("too fine")
        try:
            {}["key"]
        except KeyError:
            log.exception("loop failed")
            logging.getLogger("library").exception("failed %s", "too")
    *alarms, ours, theirs, summary = map(json.loads, capfd.readouterr().err.splitlines())
    assert [line["loop"] for line in alarms] == ['a"\n\x1b[31m'] * 50
    assert summary["counts"] == {"alarm": 950}
    assert "KeyError" in ours["exception"]
    assert (theirs["event"], theirs["exception"]) == ("failed too", ours["exception"])
