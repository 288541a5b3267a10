//! The process's resident memory.

use anyhow::Result;

/// How far `work` raises the process's resident memory at its peak. Only Linux can say.
///
/// A software driver's "GPU" memory is resident too, so this includes the buffers themselves.
pub fn peak_resident(work: impl FnOnce() -> Result<()>) -> Result<Option<u64>> {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it has no preconditions. Without it, memory that an earlier run freed would be reused
    // unseen.
    unsafe {
        libc::malloc_trim(0);
    }
    let before = std::fs::write("/proc/self/clear_refs", "5").ok().and_then(|()| status("VmRSS:"));
    work()?;
    Ok(before.zip(status("VmHWM:")).map(|(before, peak)| peak.saturating_sub(before)))
}

fn status(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
