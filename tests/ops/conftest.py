import pytest


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Compiles a Triton kernel without a GPU, and gives its PTX.

    ``arguments`` has a type's name or a constant for each argument that is not of the usual type.
    """
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))

    def build(kernel, capability, usual, arguments):
        import triton
        from triton.backends.compiler import GPUTarget

        given = {name: arguments.get(name, usual) for name in kernel.arg_names}
        constants = {name: value for name, value in given.items() if not isinstance(value, str)}
        kinds = given | dict.fromkeys(constants, "constexpr")
        source = triton.compiler.ASTSource(kernel, kinds, constants)
        built = triton.compile(source, target=GPUTarget("cuda", capability, 32))
        assert built.asm["cubin"] and f"sm_{capability}" in built.asm["ptx"]
        return built.asm["ptx"]

    return build
