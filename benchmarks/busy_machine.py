"""A command's time beside one busy process for each core, as a multiple of its time on an idle machine.

python benchmarks/busy_machine.py [COMMAND...]    # by default, run
"""

import subprocess
import sys
import tempfile
import time

from cqp_deploy.support.machine import usable_cores


def seconds(words, others):
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(others)]
    try:
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            command = [sys.executable, "-m", "cqp_deploy", *words, "--quiet"]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            return time.perf_counter() - start
    finally:
        for process in busy:
            process.kill()
            process.wait()


if __name__ == "__main__":
    words = sys.argv[1:] or ["run"]
    seconds(["train", "--epochs", "1"], 0)  # compiles the kernels
    idle, busy = seconds(words, 0), seconds(words, usable_cores())
    print(f"Idle {idle:.0f} s; beside {usable_cores()} busy processes, {busy / idle:.1f}× that")
