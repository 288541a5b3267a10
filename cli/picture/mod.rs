//! `--svg`: a replay as a timeline, with time running down.
//!
//! Each case is drawn as a *sheet*, which has the calls on the left and a *panel* for each GPU. A
//! panel's columns are *lanes*: the CPU, staging, the queues and the resources. Each row is a
//! *mark*, which is an arrow or a symbol for one event. A *strip* is a small bar at the end of a
//! mark that shows which bytes of the resource have been written.
//!
//! `trace` turns events into marks, `strip` adds the strips, and `summary` limits the number of
//! marks. `sheet`, `panel` and `legend` then draw them.

mod canvas;
mod lanes;
mod legend;
mod mark;
mod panel;
mod shapes;
mod sheet;
mod strip;
mod summary;
mod trace;

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use self::canvas::{Canvas, LINE, MARGIN};
use self::legend::Legend;
use crate::case::Case;
use crate::replay::{Run, Tally};
use crate::report::Report;

const GPUS_PER_SHEET: usize = 2;
const MAX_SHEETS: usize = 8;

/// Draws each case, and passes it on to the report that is printed.
pub struct Picture<'a> {
    path: &'a Path,
    report: &'a mut dyn Report,
    canvas: Canvas,
    legend: Legend,
    titles: Vec<String>,
    runs_left_out: usize,
}

impl<'a> Picture<'a> {
    /// Checks that the file can be written, so that a bad path fails before any case runs.
    pub fn new(path: &'a Path, report: &'a mut dyn Report) -> Result<Self> {
        // If the user forgot the file name, `--svg` would take a case file's name and overwrite it.
        ensure!(
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")),
            "--svg needs a file name that ends in .svg, and got {path:?}"
        );
        let probe = match fs::File::create_new(path).map(drop) {
            Ok(()) => fs::remove_file(path),
            Err(_) => fs::File::options().append(true).create(true).open(path).map(drop),
        };
        probe.with_context(|| could_not_write(path))?;
        let (canvas, legend, titles, runs_left_out) = Default::default();
        Ok(Self { path, report, canvas, legend, titles, runs_left_out })
    }

    pub fn save(mut self) -> Result<()> {
        if self.runs_left_out > 0 {
            let note = format!(
                "The picture holds {MAX_SHEETS} timelines. Not drawn: {}.",
                mark::count(self.runs_left_out as u64, "more run")
            );
            self.canvas.y += 2 * LINE;
            self.canvas.text("heading", MARGIN, self.canvas.y, &note);
            writeln!(io::stderr(), "{note}")?;
        }
        self.legend.draw(&mut self.canvas);
        self.titles.dedup();
        let text = self.canvas.finish(&self.titles.join(", "));
        fs::write(self.path, text).with_context(|| could_not_write(self.path))
    }
}

impl Report for Picture<'_> {
    fn case(&mut self, case: &Case, runs: &[Run<'_>]) -> io::Result<()> {
        for runs in runs.chunks(GPUS_PER_SHEET) {
            if self.titles.len() < MAX_SHEETS {
                sheet::draw(&mut self.canvas, &mut self.legend, case, runs);
                self.titles.push(case.name.clone());
            } else {
                self.runs_left_out += runs.len();
            }
        }
        self.report.case(case, runs)
    }

    fn finish(&mut self, tally: Tally) -> io::Result<()> {
        self.report.finish(tally)
    }
}

fn could_not_write(path: &Path) -> String {
    format!("could not write {}", path.display())
}
