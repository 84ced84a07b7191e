//! What a request does not say about the process that made it.

use fuser::Request;

/// Whether the caller is in group `gid`, or may act as if.
pub(super) fn in_group(request: &Request, gid: u32) -> bool {
    request.uid() == Some(0) || request.gid() == Some(gid) || has_group(request, gid)
}

/// Whether the caller is the program umount(8).
pub(super) fn is_umount(request: &Request) -> bool {
    read(request, "comm") == "umount\n"
}

/// Whether `gid` is among the caller's supplementary groups. Requests carry only the first.
fn has_group(request: &Request, gid: u32) -> bool {
    let status = read(request, "status");
    let groups = status
        .lines()
        .find_map(|line| line.strip_prefix("Groups:"))
        .unwrap_or_default();
    groups
        .split_whitespace()
        .any(|group| group.parse() == Ok(gid))
}

/// Empty if the caller is hidden from us, as one outside our PID namespace is.
fn read(request: &Request, file: &str) -> String {
    std::fs::read_to_string(format!("/proc/{}/{file}", request.pid())).unwrap_or_default()
}
