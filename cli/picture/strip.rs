//! Works out the strips. A strip is a row of cells that shows the state of a resource's bytes after
//! a mark.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use super::lanes::Lane;
use super::mark::{Mark, MarkKind};

pub const CELLS: usize = 48;
const MAX_EVEN_PARTS: usize = 8;

pub type Strip = [Cell; CELLS];

#[derive(Clone, Copy, PartialEq)]
pub enum Cell {
    NeverWritten,
    Written,
    Zeroed,
    /// The mark that the strip belongs to fills these bytes.
    Fresh,
}

/// Gives a strip to each mark that has ranges. A resource has the same scale in every run, so that
/// the GPUs' strips can be compared.
pub fn paint(runs: &mut [Vec<Vec<Mark>>], shared: Option<Lane>) {
    let has_strip = |mark: &Mark| {
        matches!(mark.to, Lane::Resource(_)) && Some(mark.to) != shared && !mark.ranges.is_empty()
    };
    let mut edges = HashMap::<_, BTreeSet<_>>::new();
    for mark in runs.iter().flatten().flatten().filter(|mark| has_strip(mark)) {
        let ends = mark.ranges.iter().flat_map(|range| [range.start, range.end]);
        edges.entry(mark.to).or_default().extend(ends);
    }
    let scales: HashMap<_, _> =
        edges.into_iter().map(|(lane, it)| (lane, Scale::new(it))).collect();

    for run in runs {
        let mut strips = HashMap::new();
        for mark in run.iter_mut().flatten().filter(|mark| has_strip(mark)) {
            let strip = strips.entry(mark.to).or_insert([Cell::NeverWritten; CELLS]);
            if mark.kind == MarkKind::Create {
                strip.fill(Cell::NeverWritten);
                mark.strip = Some(*strip);
                continue;
            }
            let mut shown = *strip;
            let lasting = if mark.kind == MarkKind::Zero { Cell::Zeroed } else { Cell::Written };
            for range in mark.ranges.iter().filter(|range| !range.is_empty()) {
                let cells = scales[&mark.to].cells(range);
                shown[cells.clone()].fill(Cell::Fresh);
                strip[cells].fill(lasting);
            }
            mark.strip = Some(shown);
        }
    }
}

/// How a resource's offsets map to the cells of its strip.
enum Scale {
    Linear {
        size: u64,
    },
    /// Each run of bytes between two edges gets the same width, so that 8 B are visible in 1 MiB.
    Even {
        edges: Vec<u64>,
    },
}

impl Scale {
    fn new(edges: BTreeSet<u64>) -> Self {
        let size = edges.last().map_or(1, |&last| last.max(1));
        let edges = Vec::from_iter(edges);
        let has_sliver =
            edges.windows(2).any(|pair| pair[1] - pair[0] < size / MAX_EVEN_PARTS as u64);
        match has_sliver && edges.len() <= MAX_EVEN_PARTS + 1 {
            true => Self::Even { edges },
            false => Self::Linear { size },
        }
    }

    fn cells(&self, range: &Range<u64>) -> Range<usize> {
        let cell = |offset: u64| match self {
            Self::Linear { size } => {
                (u128::from(offset) * CELLS as u128 / u128::from(*size)) as usize
            }
            Self::Even { edges } => {
                edges.partition_point(|&edge| edge < offset) * CELLS / (edges.len() - 1)
            }
        };
        let start = cell(range.start).min(CELLS - 1);
        start..cell(range.end).max(start + 1)
    }
}
