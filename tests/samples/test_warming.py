from napari_fusion.samples.warming import compile_in_background


def test_compiling_ahead_runs_once_and_succeeds():
    process = compile_in_background()
    assert compile_in_background() is process
    assert process.wait(600) == 0
