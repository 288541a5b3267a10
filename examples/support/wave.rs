//! A square grid of points with ripples spreading over it, made on the CPU or by shaders/wave.comp.

use std::f32::consts::TAU;

use anyhow::{Result, ensure};
use bytemuck::{Pod, Zeroable};
use vkstage::{Access, Buffer, CommandEncoder, Device};

use super::{Bindings, ComputePipeline, STORAGE, spirv};

/// x and z are from -1 to 1, and y is the height.
pub type Position = [f32; 3];

/// One moment of the wave. It is also the shader's push constants.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Wave {
    /// The points along each edge.
    pub side: u32,
    /// The wave repeats each time that this grows by 1.
    pub time: f32,
}

impl Wave {
    /// The most that a coordinate from the shader may differ from the CPU's, at times up to 100.
    /// Vulkan lets `sin` be off by 2^-11, which at this height is half of it.
    pub const TOLERANCE: f32 = 1e-4;
    const HEIGHT: f32 = 0.1;
    const RIPPLES: f32 = 2.5;

    pub fn point_count(self) -> usize {
        (self.side as usize).pow(2)
    }

    /// The bytes in all the positions: 12 MiB for a side of 1024.
    pub fn size(self) -> u64 {
        (self.point_count() * size_of::<Position>()) as u64
    }

    /// Every point, row by row.
    pub fn positions(self) -> impl Iterator<Item = Position> {
        let step = 2.0 / (self.side.max(2) - 1) as f32;
        let edge = (0..self.side).map(move |cell| cell as f32 * step - 1.0);
        edge.clone().flat_map(move |z| edge.clone().map(move |x| [x, self.height(x, z), z]))
    }

    /// Writes as many of the points as `out` has room for.
    pub fn fill(self, out: &mut [Position]) {
        out.iter_mut().zip(self.positions()).for_each(|(out, position)| *out = position);
    }

    /// Checks that `seen` is this wave, with no coordinate off by more than `tolerance`.
    pub fn check(self, seen: &[Position], tolerance: f32) -> Result<()> {
        let count = self.point_count();
        ensure!(seen.len() == count, "there are {} points, not {count}", seen.len());
        for (index, (seen, expected)) in seen.iter().zip(self.positions()).enumerate() {
            let is_close = (0..3).all(|axis| (seen[axis] - expected[axis]).abs() <= tolerance);
            ensure!(is_close, "point {index} is {seen:?}, not {expected:?}");
        }
        Ok(())
    }

    fn height(self, x: f32, z: f32) -> f32 {
        let turns = (x * x + z * z).sqrt() * Self::RIPPLES - self.time;
        Self::HEIGHT * (TAU * (turns - turns.floor() - 0.5)).sin()
    }
}

/// Makes the wave on the GPU, in one buffer.
pub struct WavePipeline {
    bindings: Bindings,
    pipeline: ComputePipeline,
    positions: Buffer,
}

impl WavePipeline {
    const WORKGROUP_SIDE: u32 = 8;

    /// # Safety
    /// `positions` is of this device, is not empty, and has `STORAGE` usage. The result is dropped
    /// after the GPU has finished with it.
    pub unsafe fn new(device: &Device, positions: &Buffer) -> Result<Self> {
        // SAFETY: the shader has one storage buffer. `positions` is dropped last, and keeps the
        // device alive.
        unsafe {
            let pipeline =
                ComputePipeline::new(&device.raw().device, spirv!("wave.comp"), &[STORAGE])?;
            let bindings = pipeline.layout.bindings(&[positions.raw()?])?;
            Ok(Self { bindings, pipeline, positions: positions.clone() })
        }
    }

    /// Records the dispatch that writes `wave` at the start of the buffer.
    pub fn record(&self, encoder: &mut CommandEncoder, wave: Wave) -> Result<()> {
        encoder.use_buffer(&self.positions, ..wave.size(), Access::STORAGE_WRITE)?;
        let groups = wave.side.div_ceil(Self::WORKGROUP_SIDE);
        let constants = bytemuck::bytes_of(&wave);
        // SAFETY: the shader writes just the range that was declared. The pipeline outlives the
        // work, by the contract of `new`.
        unsafe {
            encoder.record_raw(|commands| {
                self.pipeline.dispatch(commands, &self.bindings, constants, [groups, groups, 1])
            })?;
        }
        Ok(())
    }
}
