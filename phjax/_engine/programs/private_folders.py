"""Folders that no other user can plant a file in."""

from __future__ import annotations

import os
import stat
from pathlib import Path


def make_private_folder(folder: Path) -> None:
    """Makes the folder, and any missing ones above it, for this user alone."""
    for each in reversed([folder, *folder.parents]):
        if not each.is_dir():
            each.mkdir(0o700, exist_ok=True)


def open_to_others(folder: Path) -> Path | None:
    """The folder on this path through which others could plant a file, if there is one.

    The path must hold no links. Whoever may write to a folder above this one can put another in its
    place, unless the sticky bit forbids that, as it does in /tmp.
    """
    if os.name != "posix":
        # Windows has no such modes, and keeps a user's own folders private by default.
        return None
    for each in (folder, *folder.parents):
        status = each.stat()
        owners = (os.geteuid(),) if each == folder else (os.geteuid(), 0)
        is_guarded = each != folder and status.st_mode & stat.S_ISVTX
        if status.st_uid not in owners or (_others_may_write(status) and not is_guarded):
            return each
    return None


def _others_may_write(status: os.stat_result) -> bool:
    if status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_own_group(status.st_gid)


def _is_own_group(group_id: int) -> bool:
    """Whether this is the user's private group, which nobody else belongs to.

    Many systems give each user such a group, and let it write to that user's folders.
    """
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(group_id)
    except KeyError:
        return False
    is_alone = group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
    # The group named root is often shared, as in containers.
    return is_alone and group_id == user.pw_gid != 0
