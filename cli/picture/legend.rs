//! The key to the shapes that a picture uses.

use std::collections::BTreeSet;

use super::canvas::{Canvas, CharWidth, MARGIN, WIDTH};
use super::mark::{Mark, MarkKind};
use super::panel;
use super::shapes::{self, STRIP_WIDTH};
use super::strip::{CELLS, Cell};

const ROW: i32 = 20;
const SAMPLE_WIDTH: i32 = 26;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum LegendEntry {
    CpuCopy,
    GpuCopy,
    GpuRead,
    Zero,
    Wait,
    Submit,
    Barrier,
    WaitingWrite,
    Gauge,
    Strip,
}

#[derive(Default)]
pub struct Legend(BTreeSet<LegendEntry>);

impl Legend {
    pub fn note(&mut self, mark: &Mark) {
        self.0.extend(match mark.kind {
            MarkKind::CpuCopy => Some(LegendEntry::CpuCopy),
            MarkKind::GpuCopy | MarkKind::Merge => Some(LegendEntry::GpuCopy),
            MarkKind::GpuRead => Some(LegendEntry::GpuRead),
            MarkKind::Zero => Some(LegendEntry::Zero),
            MarkKind::Wait => Some(LegendEntry::Wait),
            MarkKind::Submit => Some(LegendEntry::Submit),
            MarkKind::Barrier => Some(LegendEntry::Barrier),
            MarkKind::Create
            | MarkKind::Map
            | MarkKind::Cache
            | MarkKind::Note
            | MarkKind::Failure => None,
        });
        self.0.extend((mark.after.waiting > 0).then_some(LegendEntry::WaitingWrite));
        self.0.extend((panel::gauge(&mark.after) > 0).then_some(LegendEntry::Gauge));
        self.0.extend(mark.strip.map(|_| LegendEntry::Strip));
    }

    pub fn draw(&self, canvas: &mut Canvas) {
        canvas.path("rule", &format!("M{MARGIN} {}H{}", canvas.y + 8, WIDTH - MARGIN));
        canvas.y += ROW + 4;
        let mut x = MARGIN;
        for &entry in &self.0 {
            let (class, words) = entry.names();
            let sample = if entry == LegendEntry::Strip { STRIP_WIDTH } else { SAMPLE_WIDTH };
            let width = sample + 6 + CharWidth::WORDS.width(words);
            if x + width > WIDTH - MARGIN {
                (x, canvas.y) = (MARGIN, canvas.y + ROW);
            }
            let y = canvas.y;
            canvas.group(&format!("key {class}"), "", |canvas| entry.sample(canvas, x, y));
            canvas.text("legend", x + sample + 6, y + 4, words);
            x += width + 14;
        }
        canvas.y += 4;
    }
}

impl LegendEntry {
    /// The entry's CSS class and its text.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::CpuCopy => ("cpu-copy", "the CPU moves bytes"),
            Self::GpuCopy => ("gpu-copy", "the GPU copies"),
            Self::GpuRead => ("gpu-read", "the GPU reads"),
            Self::Zero => ("zero", "zeros"),
            Self::Wait => ("wait", "the CPU waits"),
            Self::Submit => ("submit", "submitted, and not yet waited for"),
            Self::Barrier => ("barrier", "barrier"),
            Self::WaitingWrite => ("strand", "a write waits in staging"),
            Self::Gauge => ("strand", "staging in use; the lane is the cap"),
            Self::Strip => {
                ("cpu-copy", "contents, not to scale: just filled, older, zeroed, never written")
            }
        }
    }

    fn sample(self, canvas: &mut Canvas, x: i32, y: i32) {
        let (middle, end) = (x + SAMPLE_WIDTH / 2, x + SAMPLE_WIDTH);
        match self {
            Self::CpuCopy | Self::GpuCopy | Self::GpuRead | Self::Zero => {
                shapes::arrow(canvas, x, end, y);
            }
            Self::Wait => {
                shapes::symbol(canvas, MarkKind::Wait, x + 4, y);
                shapes::arrow(canvas, end, x + 9, y);
            }
            Self::Submit => {
                canvas.rect("busy", middle - 6, y - 4, 12, 13);
                shapes::symbol(canvas, MarkKind::Submit, middle, y - 3);
            }
            Self::Barrier => shapes::symbol(canvas, MarkKind::Barrier, middle, y),
            Self::WaitingWrite | Self::Gauge => {
                canvas.rect("band", x, y - 8, SAMPLE_WIDTH, 16);
                match self {
                    Self::Gauge => canvas.rect("gauge", x, y - 8, SAMPLE_WIDTH * 2 / 3, 16),
                    _ => canvas.path("line", &format!("M{middle} {}v16", y - 8)),
                }
            }
            Self::Strip => {
                let cells = [Cell::Fresh, Cell::Written, Cell::Zeroed, Cell::NeverWritten];
                let strip = std::array::from_fn(|index| cells[index * cells.len() / CELLS]);
                shapes::strip(canvas, &strip, x + STRIP_WIDTH / 2, y);
            }
        }
    }
}
