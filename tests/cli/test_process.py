import os
import select
import signal
import subprocess
import sys
import textwrap

import pytest

START = "import os, time\nfrom kbinn_tf.cli.process import *\n"


def interrupted(body, cwd):
    code = f"{START}def command():\n{textwrap.indent(textwrap.dedent(body), '    ')}\nrun_to_exit(command)"
    # A shell's background job inherits SIGINT as ignored. The child must hear it, as it would on a terminal.
    code = f"import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{code}"
    with subprocess.Popen([sys.executable, "-c", code], stdout=-1, stderr=-1, text=True, cwd=cwd) as child:
        try:
            assert select.select([child.stdout], [], [], 30)[0], "The command never got ready."
            child.send_signal(signal.SIGINT)
            errors = child.communicate(timeout=20)[1]
            return child.returncode, errors
        finally:
            child.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_a_call_that_never_returns_to_python(tmp_path):
    body = """
    import hashlib, threading
    threading.Timer(0.1, lambda: print(flush=True)).start()
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
    """
    assert interrupted(body, tmp_path) == (130, "Interrupted.\n")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_lets_a_writer_clean_up(tmp_path):
    body = """
    with writing():
        try:
            open("partial", "w").close()
            print(flush=True)
            time.sleep(60)
        finally:
            time.sleep(1.5)
            os.remove("partial")
    """
    assert interrupted(body, tmp_path) == (130, "Interrupted.\n")
    assert not list(tmp_path.iterdir())


def test_tensorflow_starts_quietly_under_keras_but_errors_get_through():
    code = f"""{START}
def command():
    start_tensorflow()
    import keras, tensorflow as tf
    assert keras.backend.backend() == "tensorflow"
    tf.function(lambda x: 2 * x, jit_compile=True)(tf.constant(1.0))
    os.write(2, b"real\\n")
    return 3
run_to_exit(command)"""
    elsewhere = os.environ | {"KERAS_BACKEND": "jax"}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, env=elsewhere)
    assert (done.returncode, done.stderr) == (3, "real\n")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("again", "status"), [(False, 0), (True, 130)])
def test_only_the_second_ctrl_c_gives_up_a_fit(tmp_path, again, status):
    body = f"""
    from kbinn_tf.base import pace
    with finishing_early(), pace.paced(None, None):
        print(flush=True)
        while not pace.overdue():
            time.sleep(0.01)
        if {again}:
            signal.raise_signal(signal.SIGINT)
        time.sleep(1.5)
    return 0
    """
    found, errors = interrupted(body, tmp_path)
    assert (found, "best fit so far" in errors) == (status, True)
