//! A case: a program of WebGPU buffer calls, with the result that each must give.

use std::borrow::Cow;
use std::fmt::{self, Display, Formatter};

use vkstage::{MapMode, TexelCopyBufferLayout, TextureDescriptor, Usage};

use crate::outcome::Expectation;

/// The largest load in a case. A loader splits a larger load into pieces and batches them by time,
/// so only a load of one piece runs the same way every time.
pub const MAX_LOAD_BYTES: u64 = 4 << 20;

pub struct Case {
    pub name: String,
    pub file: String,
    pub line: usize,
    pub caption: Option<String>,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub line: usize,
    pub caption: Option<String>,
    pub call: Call,
    pub expect: Option<Expectation>,
}

/// One WebGPU or vkstage call. The parser has checked that an earlier step defines each name that
/// the call uses, and has given the name that step's spelling.
pub enum Call {
    CreateBuffer { buffer: String, size: u64, usage: Usage, mapped_at_creation: bool },
    WriteBuffer { buffer: String, offset: u64, data: Data, elements: Elements },
    Encode { command_buffer: String, commands: Vec<EncoderCommand> },
    Submit { command_buffers: Vec<String> },
    MapAsync { buffer: String, mode: MapMode, span: Span },
    AwaitMap { buffer: String },
    GetMappedRange { buffer: String, span: Span, write: Option<Data> },
    Unmap { buffer: String },
    Destroy { buffer: String },
    MapState { buffer: String },
    ReadBuffer { buffer: String },
    CreateTexture { texture: String, descriptor: TextureDescriptor<'static> },
    WriteTexture { texture: String, texels: Texels, data: Data, layout: TexelCopyBufferLayout },
    ReadTexture { texture: String, texels: Texels },
    CreateFrameRing { ring: String, capacity: u64, usage: Usage },
    LoadBuffer { buffer: String, usage: Usage, data: Data },
    LoadTexture { texture: String, descriptor: TextureDescriptor<'static>, data: Data },
}

/// One command of an `encode` call.
pub enum EncoderCommand {
    Copy { source: String, from: Span, destination: String, destination_offset: u64 },
    Clear { buffer: String, span: Span },
    Push { ring: String, data: Data },
}

/// A box in one mip level of a texture.
#[derive(Clone, Copy)]
pub struct Texels {
    pub mip_level: u32,
    pub origin: [u32; 3],
    pub size: [u32; 3],
}

/// An offset and a size. With no size, the span runs to the end.
#[derive(Clone, Copy)]
pub struct Span {
    pub offset: u64,
    pub size: Option<u64>,
}

/// The part of its data that a `writeBuffer` takes, counted in elements.
#[derive(Clone, Copy)]
pub struct Elements {
    pub element_size: u64,
    pub span: Span,
}

pub enum Data {
    Literal(Vec<u8>),
    /// Pseudo-random bytes. They are generated only when their step runs, so that a file of many
    /// large writes stays small in memory.
    Seeded {
        seed: u32,
        length: u32,
    },
}

impl Call {
    /// The one buffer, texture or frame ring that the call is about, if it has one.
    pub fn resource(&self) -> Option<&str> {
        match self {
            Self::CreateBuffer { buffer, .. }
            | Self::LoadBuffer { buffer, .. }
            | Self::WriteBuffer { buffer, .. }
            | Self::MapAsync { buffer, .. }
            | Self::AwaitMap { buffer }
            | Self::GetMappedRange { buffer, .. }
            | Self::Unmap { buffer }
            | Self::Destroy { buffer }
            | Self::MapState { buffer }
            | Self::ReadBuffer { buffer } => Some(buffer),
            Self::CreateTexture { texture, .. }
            | Self::LoadTexture { texture, .. }
            | Self::WriteTexture { texture, .. }
            | Self::ReadTexture { texture, .. } => Some(texture),
            Self::CreateFrameRing { ring, .. } => Some(ring),
            Self::Encode { .. } | Self::Submit { .. } => None,
        }
    }
}

impl Span {
    /// The span as a range. An end that overflows saturates to `u64::MAX`, which is still out of
    /// bounds because no buffer is that large.
    pub fn range(self) -> impl std::ops::RangeBounds<u64> {
        use std::ops::Bound::{Excluded, Included, Unbounded};
        let end = self.size.map(|size| self.offset.saturating_add(size));
        (Included(self.offset), end.map_or(Unbounded, Excluded))
    }
}

impl Data {
    pub fn len(&self) -> u64 {
        match self {
            Self::Literal(bytes) => bytes.len() as u64,
            Self::Seeded { length, .. } => u64::from(*length),
        }
    }

    pub fn bytes(&self) -> Cow<'_, [u8]> {
        match *self {
            Self::Literal(ref bytes) => Cow::Borrowed(bytes),
            Self::Seeded { seed, length } => (0..length)
                .map(|index| (index.wrapping_add(seed).wrapping_mul(2_654_435_761) >> 24) as u8)
                .collect(),
        }
    }
}

impl Display for Call {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::CreateBuffer { buffer, size, usage, mapped_at_creation } => {
                let usage = if usage.is_empty() { "no usage".into() } else { usage.to_string() };
                let mapped = if *mapped_at_creation { ", mapped at creation" } else { "" };
                write!(f, "createBuffer {buffer:?}: {size} B, {usage}{mapped}")
            }
            Self::WriteBuffer { buffer, offset, data, elements } => {
                write!(f, "writeBuffer {buffer:?}: ")?;
                let Elements { element_size, span } = *elements;
                if span.offset != 0 || span.size.is_some() {
                    write!(f, "{element_size}-byte elements {span} of ")?;
                }
                write!(f, "{} B at {offset}", data.len())
            }
            Self::Encode { command_buffer, commands } => {
                write!(f, "encode {command_buffer:?}")?;
                commands.iter().enumerate().try_for_each(|(index, command)| {
                    write!(f, "{} {command}", if index == 0 { ':' } else { ';' })
                })
            }
            Self::Submit { command_buffers } => write!(f, "submit {command_buffers:?}"),
            Self::MapAsync { buffer, mode, span } => {
                let mode = if *mode == MapMode::Read { "READ" } else { "WRITE" };
                write!(f, "mapAsync {buffer:?}{span} for {mode}")
            }
            Self::AwaitMap { buffer } => write!(f, "awaitMap {buffer:?}"),
            Self::GetMappedRange { buffer, span, write } => {
                write!(f, "getMappedRange {buffer:?}{span}")?;
                write.iter().try_for_each(|data| write!(f, ", then write {} B", data.len()))
            }
            Self::Unmap { buffer } => write!(f, "unmap {buffer:?}"),
            Self::Destroy { buffer } => write!(f, "destroy {buffer:?}"),
            Self::MapState { buffer } => write!(f, "mapState {buffer:?}"),
            Self::ReadBuffer { buffer } => write!(f, "readBuffer {buffer:?}"),
            Self::CreateTexture { texture, descriptor } => {
                let TextureDescriptor { size: [x, y, z], format, usage, .. } = descriptor;
                write!(f, "createTexture {texture:?}: {x}x{y}x{z}, {format:?}, {usage}")?;
                match descriptor.mip_level_count {
                    1 => Ok(()),
                    count => write!(f, ", {count} mip levels"),
                }
            }
            Self::WriteTexture { texture, texels, data, .. } => {
                write!(f, "writeTexture {texture:?}: {} B to {texels}", data.len())
            }
            Self::ReadTexture { texture, texels } => write!(f, "readTexture {texture:?}: {texels}"),
            Self::CreateFrameRing { ring, capacity, usage } => {
                write!(f, "createFrameRing {ring:?}: {capacity} B, {usage}")
            }
            Self::LoadBuffer { buffer, usage, data } => {
                write!(f, "loadBuffer {buffer:?}: {} B, {usage}", data.len())
            }
            Self::LoadTexture { texture, descriptor, data } => {
                let TextureDescriptor { size: [x, y, z], format, usage, .. } = descriptor;
                let bytes = data.len();
                write!(f, "loadTexture {texture:?}: {bytes} B, {x}x{y}x{z}, {format:?}, {usage}")
            }
        }
    }
}

impl Display for EncoderCommand {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Copy { source, from, destination, destination_offset } => {
                write!(f, "copy {source:?}{from} to {destination:?} at {destination_offset}")
            }
            Self::Clear { buffer, span } => write!(f, "clear {buffer:?}{span}"),
            Self::Push { ring, data } => write!(f, "push {} B to {ring:?}", data.len()),
        }
    }
}

impl Display for Texels {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { mip_level, origin, size: [x, y, z] } = self;
        write!(f, "{x}x{y}x{z} at {origin:?} of mip level {mip_level}")
    }
}

/// Formats the span as a Rust slice is written: `[8..24]`.
impl Display for Span {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self { offset: 0, size: None } => f.write_str("[..]"),
            Self { offset, size: None } => write!(f, "[{offset}..]"),
            Self { offset, size: Some(size) } => {
                write!(f, "[{offset}..{}]", u128::from(offset) + u128::from(size))
            }
        }
    }
}
