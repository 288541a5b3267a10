//! Pictures, and when two count as the same.

use std::fs;
use std::io::Cursor;
use std::path::Path;

/// Two pixels differ if a channel does by more than this, out of 255.
const CHANNEL_TOLERANCE: u8 = 4;
/// Two pictures match if at most this share of their pixels differ. The CPU and a shader round
/// differently, which can move an edge across a sample.
const PIXEL_TOLERANCE: f64 = 0.001;

#[derive(PartialEq)]
pub struct Picture {
    pub size: [usize; 2],
    pub pixels: Vec<[u8; 3]>,
}

impl Picture {
    pub fn load(path: &Path) -> Self {
        let mut png = png::Decoder::new(Cursor::new(fs::read(path).unwrap())).read_info().unwrap();
        let mut bytes = vec![0; png.output_buffer_size().unwrap()];
        let info = png.next_frame(&mut bytes).unwrap();
        assert_eq!((info.color_type, info.bit_depth), (png::ColorType::Rgb, png::BitDepth::Eight));
        let size = [info.width as usize, info.height as usize];
        Self { size, pixels: bytemuck::cast_slice(&bytes).to_vec() }
    }

    pub fn crop(&self, [left, top]: [usize; 2], size: [usize; 2]) -> Self {
        let rows = self.pixels.chunks(self.size[0]).skip(top).take(size[1]);
        Self { size, pixels: rows.flat_map(|row| &row[left..left + size[0]]).copied().collect() }
    }

    /// The share of pixels that differ.
    pub fn difference(&self, other: &Self) -> f64 {
        assert_eq!(self.size, other.size);
        let differ = |(a, b): &(&[u8; 3], &[u8; 3])| {
            (0..3).any(|channel| a[channel].abs_diff(b[channel]) > CHANNEL_TOLERANCE)
        };
        self.share(self.pixels.iter().zip(&other.pixels).filter(differ).count())
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.difference(other) <= PIXEL_TOLERANCE
    }

    #[track_caller]
    pub fn assert_matches(&self, other: &Self, what: &str) {
        let percent = 100.0 * self.difference(other);
        assert!(self.matches(other), "{what}: {percent:.3}% of the pixels differ");
    }

    /// The share of pixels that are brighter than the backdrop ever is.
    pub fn lit_share(&self) -> f64 {
        self.share(self.pixels.iter().filter(|pixel| pixel.iter().any(|&value| value > 90)).count())
    }

    fn share(&self, count: usize) -> f64 {
        count as f64 / self.pixels.len() as f64
    }
}
