"""A short form of the exec, file and shell contracts.

The full contracts test how the worker uses a guest's SSH server, so they run once for each kind of server: the
built-in one, OpenSSH, and the bridge to a pod. A further driver has to show only that its transport is sound.
"""

from tests.contract.execs import ExecContract
from tests.contract.files import FileContract
from tests.contract.shells import ShellContract


class ShortContract:
    """The inheriting class supplies `guest`."""

    shell = ShellContract.shell

    test_streams = ExecContract.test_streams_and_exit_code_are_kept_apart
    test_large_output = ExecContract.test_binary_output_is_exact_and_spares_its_neighbour
    test_large_input = ExecContract.test_50_mib_of_input_by_the_stdin_route
    test_signal = ExecContract.test_a_signal_reaches_the_children_in_any_group
    test_workdir = ExecContract.test_the_default_workdir_is_home_and_relative_ones_start_there
    test_terminal = ExecContract.test_a_terminal_has_its_size_and_follows_a_resize
    test_many_commands = ExecContract.test_25_commands_run_side_by_side
    test_files = FileContract.test_bytes_come_back_as_they_went_and_parents_are_made
    test_folders = FileContract.test_folders_are_made_moved_shown_and_listed_to_a_depth
    test_shell = ShellContract.test_a_shell_keeps_its_folder_variables_and_functions
