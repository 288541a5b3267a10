//! The results as text.

use std::io::Write;

use anyhow::Result;

use crate::contestants::Calls;
use crate::crowding::{self, Crowding};
use crate::loading::{self, Loading};
use crate::race::{Entry, Race};
use crate::scaling::{self, Growth};

pub fn print_race(out: &mut dyn Write, race: &Race) -> Result<()> {
    writeln!(
        out,
        "\n{}\n{:22} median ms    p99 ms  x peer  target  peak MiB  staging MiB  submits  barriers  commands  allocations",
        race.workload, ""
    )?;
    for entry in &race.entries {
        let Entry { median_ms, p99_ms, times_faster_than_peer: ratio, .. } = entry;
        let target = entry.target.map_or(String::new(), |target| target.to_string());
        let (peak, staging) =
            (mebibytes(entry.peak_resident_bytes), mebibytes(entry.staging_bytes));
        let (title, verdict) = (entry.contestant.title(), verdict(entry.misses_target()));
        let calls = entry.calls.map_or(
            String::new(),
            |Calls { submits, barriers, commands, allocations }| {
                format!("{submits:8} {barriers:9} {commands:9} {allocations:12}")
            },
        );
        let floor =
            entry.times_the_floor.map_or(String::new(), |times| format!("  {times:.2} x floor"));
        let line = format!(
            "  {title:20} {median_ms:9.4} {p99_ms:9.4} {ratio:7.2} {target:>7} {peak:>9} {staging:>12} {calls}{floor}{verdict}"
        );
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub fn print_loading(out: &mut dyn Write, rows: &[Loading]) -> Result<()> {
    let (name, target) = (loading::NAME, loading::TARGET);
    writeln!(out, "\n{name}: {target} times as fast, in no more than the buffers and the cap")?;
    writeln!(out, "{:22} median ms  x peer  peak MiB  submits", "")?;
    for row in rows {
        let Loading { median_ms, times_faster_than_peer: ratio, .. } = row;
        let (title, peak) = (row.contestant.title(), mebibytes(row.peak_resident_bytes));
        let submits = row.submits.map_or(String::new(), |count| format!(" {count:8}"));
        let verdict = verdict(row.misses_target());
        writeln!(out, "  {title:20} {median_ms:9.1} {ratio:7.2} {peak:>9}{submits}{verdict}")?;
    }
    Ok(())
}

pub fn print_scaling(out: &mut dyn Write, rows: &[Growth]) -> Result<()> {
    let ([small, large], time, memory) =
        (scaling::COUNTS, scaling::MAX_TIME_GROWTH, scaling::MAX_MEMORY_GROWTH);
    writeln!(out, "\nFrom {small} to {large}: time may grow {time} times, and memory {memory}")?;
    writeln!(out, "{:58}       ms        ms   time  memory", "")?;
    for row in rows {
        let Growth { case, median_ms: [small, large], time, memory, .. } = row;
        let (title, verdict) = (row.contestant.title(), verdict(row.misses_target()));
        writeln!(
            out,
            "  {case:39} {title:15} {small:9.3} {large:9.3} {time:6.1} {memory:7.1}{verdict}"
        )?;
    }
    Ok(())
}

pub fn print_crowding(out: &mut dyn Write, rows: &[Crowding]) -> Result<()> {
    writeln!(
        out,
        "\nAmong many textures, each must cost under {} times as much",
        crowding::MAX_GROWTH
    )?;
    writeln!(out, "{:58}       us        us   time", "")?;
    for row in rows {
        let Crowding { case, median_us: [easy, crowded], time, .. } = row;
        let (title, verdict) = (row.contestant.title(), verdict(row.misses_target()));
        writeln!(out, "  {case:39} {title:15} {easy:9.3} {crowded:9.3} {time:6.1}{verdict}")?;
    }
    Ok(())
}

fn mebibytes(bytes: Option<u64>) -> String {
    bytes.map_or(String::new(), |bytes| format!("{:.1}", bytes as f64 / f64::from(1 << 20)))
}

fn verdict(missed: bool) -> &'static str {
    if missed { "  MISSED" } else { "" }
}
