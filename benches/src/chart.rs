//! The README's chart.

use std::fmt::Write;

use anyhow::Result;

use crate::contestants::Name;
use crate::race::Race;

const WIDTH: f64 = 820.0;
const ROW: f64 = 30.0;
const TOP: f64 = 66.0;
/// Where wgpu's own speed is, and how far apart its powers of ten are.
const ORIGIN: f64 = 345.0;
const DECADE: f64 = 145.0;
/// These read on a light page and on a dark one.
const INK: &str = "#7d8590";
const BARS: [(Name, &str); 2] = [(Name::Staged, "#2f81f7"), (Name::Direct, "#db8b0b")];

/// A bar for each of our ratios, on a logarithmic scale.
pub fn svg(device: &str, is_software: bool, races: &[Race]) -> Result<String> {
    let (mut out, bottom) = (String::new(), TOP + ROW * races.len() as f64);
    let x = |ratio: f64| ORIGIN + DECADE * ratio.log10();
    let text = |x: f64, y: f64, anchor: &str, words: &str| {
        let words = words.replace('&', "&amp;").replace('<', "&lt;");
        format!(r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
    };
    let bar = |from: f64, to: f64, y: f64, colour: &str| {
        let (left, width) = (from.min(to), (to - from).abs());
        format!(r#"<rect x="{left:.1}" y="{y}" width="{width:.1}" height="11" fill="{colour}"/>"#)
    };
    let (height, kind) =
        (bottom + 24.0, if is_software { ", a software driver and no GPU" } else { "" });
    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="12" fill="{INK}">"#
    )?;
    writeln!(
        out,
        "{}",
        text(WIDTH / 2.0, 20.0, "middle", &format!("Times faster than wgpu on {device}{kind}"))
    )?;
    for (left, (name, colour)) in [ORIGIN, ORIGIN + DECADE].into_iter().zip(BARS) {
        writeln!(
            out,
            "{}{}",
            bar(left, left + 11.0, 36.0, colour),
            text(left + 16.0, 46.0, "start", name.title())
        )?;
    }
    for ratio in [1.0, 10.0, 100.0, 1000.0] {
        let (x, top) = (x(ratio), TOP - 6.0);
        writeln!(out, r#"<path d="M{x} {top}V{bottom}" stroke="{INK}" opacity="0.35"/>"#)?;
        writeln!(out, "{}", text(x, bottom + 15.0, "middle", &ratio.to_string()))?;
    }
    for (row, race) in races.iter().enumerate() {
        let top = TOP + ROW * row as f64;
        writeln!(out, "{}", text(ORIGIN - 45.0, top + 16.0, "end", race.workload))?;
        for (y, (name, colour)) in [top, top + 12.0].into_iter().zip(BARS) {
            for entry in race.entries.iter().filter(|entry| entry.contestant == name) {
                let ratio = entry.times_faster_than_peer;
                let label = format!("{ratio:.*}", if ratio < 10.0 { 1 } else { 0 });
                writeln!(
                    out,
                    "{}{}",
                    bar(ORIGIN, x(ratio), y, colour),
                    text(x(ratio).max(ORIGIN) + 4.0, y + 10.0, "start", &label)
                )?;
            }
        }
    }
    Ok(out + "</svg>\n")
}
