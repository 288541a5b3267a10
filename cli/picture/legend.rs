//! The key to the shapes that a picture uses.

use std::collections::BTreeSet;

use super::canvas::{Canvas, MARGIN, Pitch, WIDTH};
use super::mark::{Kind, Mark};
use super::panel;
use super::shapes::{self, STRIP_WIDTH};
use super::strip::{CELLS, Cell};

const ROW: i32 = 20;
const SAMPLE_WIDTH: i32 = 26;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Entry {
    CpuCopy,
    GpuCopy,
    GpuRead,
    Zero,
    Wait,
    Submit,
    Barrier,
    Strand,
    Gauge,
    Strip,
}

#[derive(Default)]
pub struct Legend(BTreeSet<Entry>);

impl Legend {
    pub fn note(&mut self, mark: &Mark) {
        self.0.extend(match mark.kind {
            Kind::CpuCopy => Some(Entry::CpuCopy),
            Kind::GpuCopy | Kind::Merge => Some(Entry::GpuCopy),
            Kind::GpuRead => Some(Entry::GpuRead),
            Kind::Zero => Some(Entry::Zero),
            Kind::Wait => Some(Entry::Wait),
            Kind::Submit => Some(Entry::Submit),
            Kind::Barrier => Some(Entry::Barrier),
            Kind::Create | Kind::Map | Kind::Cache | Kind::Note | Kind::Failure => None,
        });
        self.0.extend((mark.after.waiting > 0).then_some(Entry::Strand));
        self.0.extend((panel::gauge(&mark.after) > 0).then_some(Entry::Gauge));
        self.0.extend(mark.strip.map(|_| Entry::Strip));
    }

    pub fn draw(&self, canvas: &mut Canvas) {
        canvas.path("rule", &format!("M{MARGIN} {}H{}", canvas.y + 8, WIDTH - MARGIN));
        canvas.y += ROW + 4;
        let mut x = MARGIN;
        for &entry in &self.0 {
            let (class, words) = entry.names();
            let sample = if entry == Entry::Strip { STRIP_WIDTH } else { SAMPLE_WIDTH };
            let width = sample + 6 + Pitch::WORDS.width(words);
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

impl Entry {
    /// Its class and its words.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::CpuCopy => ("cpu-copy", "the CPU moves bytes"),
            Self::GpuCopy => ("gpu-copy", "the GPU copies"),
            Self::GpuRead => ("gpu-read", "the GPU reads"),
            Self::Zero => ("zero", "zeros"),
            Self::Wait => ("wait", "the CPU waits"),
            Self::Submit => ("submit", "submitted, and not yet waited for"),
            Self::Barrier => ("barrier", "barrier"),
            Self::Strand => ("strand", "a write waits in staging"),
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
                shapes::sign(canvas, Kind::Wait, x + 4, y);
                shapes::arrow(canvas, end, x + 9, y);
            }
            Self::Submit => {
                canvas.rect("busy", middle - 6, y - 4, 12, 13);
                shapes::sign(canvas, Kind::Submit, middle, y - 3);
            }
            Self::Barrier => shapes::sign(canvas, Kind::Barrier, middle, y),
            Self::Strand | Self::Gauge => {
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
