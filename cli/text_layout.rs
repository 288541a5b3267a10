//! Lays out text. The width is fixed, so that output reads the same in a terminal and in a file.

use std::io::{self, Write};

use textwrap::{Options, WordSplitter};

const WIDTH: usize = 116;
const NARROWEST_COLUMN: usize = 34;
pub const MARGIN: &str = "      ";
const RULE: &str = " │ ";

pub fn heading(out: &mut impl Write, title: &str) -> io::Result<()> {
    writeln!(out, "{:─<WIDTH$}", format!("── {title} "))
}

/// Wraps `text` to the right of `lead`.
pub fn paragraph(out: &mut impl Write, lead: &str, text: &str) -> io::Result<()> {
    let hanging = " ".repeat(lead.chars().count());
    let options = options(WIDTH).initial_indent(lead).subsequent_indent(&hanging);
    writeln!(out, "{}", textwrap::fill(text, options))
}

/// Sets lists of entries side by side.
pub fn columns(
    out: &mut impl Write,
    columns: impl ExactSizeIterator<Item = Vec<String>>,
) -> io::Result<()> {
    let rule = RULE.chars().count();
    let pitch = (WIDTH - MARGIN.len() + rule) / columns.len().max(1);
    let width = pitch.saturating_sub(rule).max(NARROWEST_COLUMN);
    let wrap = |entries: Vec<String>| -> Vec<String> {
        let lines = entries
            .iter()
            .flat_map(|entry| textwrap::wrap(entry, options(width).subsequent_indent("  ")));
        lines.map(String::from).collect()
    };
    let columns: Vec<_> = columns.map(wrap).collect();
    for row in 0..columns.iter().map(Vec::len).max().unwrap_or(0) {
        let cell =
            |lines: &Vec<String>| format!("{:width$}", lines.get(row).map_or("", String::as_str));
        let cells: Vec<_> = columns.iter().map(cell).collect();
        writeln!(out, "{MARGIN}{}", cells.join(RULE).trim_end())?;
    }
    Ok(())
}

fn options<'a>(width: usize) -> Options<'a> {
    Options::new(width).word_splitter(WordSplitter::NoHyphenation)
}
