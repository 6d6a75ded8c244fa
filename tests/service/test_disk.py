"""Making what was written survive a power cut."""

import fcntl

from invgft_service import disk


def test_on_macos_files_and_folders_are_flushed_from_the_drive_s_cache(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(disk.sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    with (tmp_path / "file").open("wb") as file:
        disk.sync_file(file)
    disk.sync_folder(tmp_path)
    assert asked == [51, 51]
