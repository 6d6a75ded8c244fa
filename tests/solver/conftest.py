def pytest_configure(config):
    config.addinivalue_line("markers", "kernels: is about the compiled kernels, not about values")
