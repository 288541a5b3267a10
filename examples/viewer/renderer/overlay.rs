//! A panel of text. The font is uploaded once, and the characters every frame.

use anyhow::{Context, Result};
use ash::vk;
use bytemuck::{Pod, Zeroable};
use noto_sans_mono_bitmap::{FontWeight, RasterHeight, get_raster, get_raster_width};
use vkstage::{
    Access, Buffer, BufferDescriptor, BufferInitDescriptor, CommandEncoder, Device, Usage,
};

const WEIGHT: FontWeight = FontWeight::Regular;
const HEIGHT: RasterHeight = RasterHeight::Size16;
const GLYPH_SIZE: [u32; 2] = [get_raster_width(WEIGHT, HEIGHT) as u32, HEIGHT.val() as u32];
const LABEL_COLUMNS: usize = 13;
const COLUMNS: usize = 48;
const ROWS: usize = 8;
/// Pixels around the panel, and around the text within it.
const MARGIN: u32 = 10;
/// The text grows by its own size again for each this many pixels of the picture's height.
const HEIGHT_PER_ZOOM: u32 = 1000;

/// The push constants of shaders/viewer_overlay.frag.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Panel {
    glyph_size: [u32; 2],
    grid_size: [u32; 2],
    label_columns: u32,
    inset: u32,
    zoom: u32,
}

pub struct Overlay {
    /// A byte of coverage for each pixel of each printable ASCII character.
    pub font: Buffer,
    /// For each place in the grid, a byte that picks a glyph.
    pub text: Buffer,
    device: Device,
}

impl Overlay {
    pub fn new(device: &Device) -> Result<Self> {
        let mut coverage = Vec::new();
        for character in ' '..='~' {
            let glyph = get_raster(character, WEIGHT, HEIGHT).context("the font lacks ASCII")?;
            coverage.extend_from_slice(glyph.pixels());
        }
        let font = BufferInitDescriptor::new(&coverage, Usage::STORAGE).label("font");
        let text = BufferDescriptor::new((ROWS * COLUMNS) as u64, Usage::STORAGE | Usage::COPY_DST);
        Ok(Self {
            font: device.create_buffer_init(&font)?,
            text: device.create_buffer(&text.label("text"))?,
            device: device.clone(),
        })
    }

    /// Uploads labelled lines and declares the uses, unless there is nothing to show. Returns the
    /// part of the picture that the panel covers, and how to draw it.
    pub fn prepare(
        &self,
        encoder: &mut CommandEncoder,
        lines: &[(&str, String)],
        [width, height]: [u32; 2],
    ) -> Result<Option<(vk::Rect2D, Panel)>> {
        if lines.is_empty() || width.min(height) <= MARGIN {
            return Ok(None);
        }
        let (mut glyphs, mut longest) = ([[0u8; COLUMNS]; ROWS], 0);
        for (row, (label, value)) in glyphs.iter_mut().zip(lines) {
            let line = format!("{label:LABEL_COLUMNS$}{value}");
            for (glyph, character) in row.iter_mut().zip(line.chars()) {
                *glyph = if matches!(character, ' '..='~') { character as u8 } else { b'?' } - b' ';
            }
            longest = longest.max(line.len().min(COLUMNS));
        }
        self.device.queue().write_buffer(&self.text, 0, &glyphs)?;
        encoder.use_buffer(&self.font, .., Access::STORAGE_READ)?;
        encoder.use_buffer(&self.text, .., Access::STORAGE_READ)?;

        let zoom = 1 + height / HEIGHT_PER_ZOOM;
        let span = |glyphs: usize, each: u32| glyphs as u32 * each * zoom + 2 * MARGIN;
        let area = vk::Rect2D {
            offset: vk::Offset2D { x: MARGIN as i32, y: MARGIN as i32 },
            extent: vk::Extent2D {
                width: span(longest, GLYPH_SIZE[0]).min(width - MARGIN),
                height: span(ROWS, GLYPH_SIZE[1]).min(height - MARGIN),
            },
        };
        let panel = Panel {
            glyph_size: GLYPH_SIZE,
            grid_size: [COLUMNS as u32, ROWS as u32],
            label_columns: LABEL_COLUMNS as u32,
            inset: 2 * MARGIN,
            zoom,
        };
        Ok(Some((area, panel)))
    }
}
