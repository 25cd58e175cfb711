import shutil

from gridtrim.engine.runtime import jit


def test_an_edit_to_an_imported_module_changes_the_cache_folder(tmp_path, monkeypatch):
    digests = []
    for name in ("before", "after"):
        root = shutil.copytree(jit._ROOT, tmp_path / name, ignore=shutil.ignore_patterns("__py*"))
        with (root / "problem" / "thresholds.py").open("a") as thresholds:
            thresholds.write(f"# {name}\n")
        monkeypatch.setattr(jit, "_ROOT", root)
        digests.append(jit._digest(root / "baddata" / "search.py"))
    assert digests[0] != digests[1]
