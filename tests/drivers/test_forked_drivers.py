from tests.contract.driver import DriverContract


class TestContainer(DriverContract):
    virtualization = "container"


class TestProcess(DriverContract):
    virtualization = "process"
