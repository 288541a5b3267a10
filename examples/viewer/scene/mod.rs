//! The scenes. Each can make the same vertices on the CPU and in a compute shader.

mod cubes;
mod generator;
mod metaballs;
mod triangle;
mod wave;

use std::f32::consts::TAU;
use std::fmt;
use std::ops::RangeInclusive;

use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use glam::Vec3;
use vkstage::{Buffer, CommandEncoder, Device, RawBuffer};

/// Every scene repeats after this long, so its time never grows too large for an `f32`.
pub const LOOP_SECONDS: u64 = 120;

/// A corner of a triangle, in a scene that has no indices.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Vertex {
    position: [f32; 3],
    normal: [f32; 3],
    color: [f32; 3],
}

impl Vertex {
    fn new(position: Vec3, normal: Vec3, color: Vec3) -> Self {
        Self { position: position.into(), normal: normal.into(), color: color.into() }
    }
}

/// One frame's vertices, on the GPU.
pub enum Geometry {
    /// The first `size` bytes of the buffer.
    Uploaded { vertices: Buffer, size: u64 },
    /// In a frame ring, for the encoder that they were pushed for.
    Pushed { vertices: RawBuffer },
    /// As many as the `arguments` of an indirect draw say. The CPU never learns how many that is.
    Generated { vertices: Buffer, arguments: Buffer },
}

pub trait Scene {
    /// The most bytes of vertices that a frame can have.
    fn capacity(&self) -> u64;

    /// With `u32` indices, the vertices are bare positions. Without, each is a [`Vertex`].
    fn indices(&self) -> Option<&Buffer> {
        None
    }

    fn set_time(&mut self, seconds: f32);

    /// Makes the vertices on the CPU.
    fn mesh(&mut self);

    /// What [`mesh`](Self::mesh) last made.
    fn vertices(&self) -> &[u8];

    /// Records the commands that make the vertices on the GPU.
    fn generate(&self, encoder: &mut CommandEncoder) -> Result<Geometry>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SceneKind {
    Triangle,
    Wave,
    Metaballs,
}

impl SceneKind {
    /// # Safety
    /// The resolution is one of the scene's. The result is dropped before the device, and after the
    /// GPU has finished all that it recorded.
    pub unsafe fn create(self, device: &Device, resolution: u32) -> Result<Box<dyn Scene>> {
        // SAFETY: the same contract.
        Ok(unsafe {
            match self {
                Self::Triangle => Box::new(triangle::Triangle::new(device, resolution)?),
                Self::Wave => Box::new(wave::WaveGrid::new(device, resolution)?),
                Self::Metaballs => Box::new(metaballs::Metaballs::new(device, resolution)?),
            }
        })
    }

    pub fn next(self) -> Self {
        match self {
            Self::Triangle => Self::Wave,
            Self::Wave => Self::Metaballs,
            Self::Metaballs => Self::Triangle,
        }
    }

    pub fn resolutions(self) -> RangeInclusive<u32> {
        match self {
            Self::Triangle => 1..=512,
            Self::Wave => 8..=1024,
            Self::Metaballs => 8..=256,
        }
    }

    pub fn default_resolution(self) -> u32 {
        match self {
            Self::Triangle => 1,
            Self::Wave => 256,
            Self::Metaballs => 64,
        }
    }

    /// Where it is seen from. Every scene is around the origin.
    pub fn eye(self) -> Vec3 {
        match self {
            Self::Triangle => Vec3::new(0.0, 0.0, 3.6),
            Self::Wave => Vec3::new(1.5, 2.0, 2.7),
            Self::Metaballs => Vec3::new(0.0, 0.5, 3.3),
        }
    }
}

impl fmt::Display for SceneKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The angle of something that turns a whole number of times in each loop.
fn angle(seconds: f32, turns: u32) -> f32 {
    TAU * turns as f32 * seconds / LOOP_SECONDS as f32
}
