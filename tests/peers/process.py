"""What the launchers share: a server process that ends with its standard input."""

import subprocess


class Peer:
    """A context manager. `stop()` and `start()` restart the server on the same address."""

    process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        raise NotImplementedError

    def _launch(self, command, **options):
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options
        )
        # node-opcua prints its own notices on the way.
        if not any(line == "ready\n" for line in self.process.stdout):
            raise RuntimeError(f"{command[0]} ended before it was ready")

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.communicate()
            self.process = None
