//! The wave grid. Only its positions change: the indices are uploaded once.

use anyhow::Result;
use vkstage::{Buffer, BufferInitDescriptor, CommandEncoder, Device, Usage};

use super::generator::Generator;
use super::{Geometry, Scene};
use crate::support::{Position, Wave, WavePipeline, spirv};

const RIPPLES_A_SECOND: f32 = 0.5;

pub struct WaveGrid {
    wave: Wave,
    positions: Vec<Position>,
    indices: Buffer,
    position_generator: WavePipeline,
    argument_generator: Generator,
}

impl WaveGrid {
    /// # Safety
    /// As for [`SceneKind::create`](super::SceneKind::create).
    pub unsafe fn new(device: &Device, side: u32) -> Result<Self> {
        let wave = Wave { side, time: 0.0 };
        let cells = (0..side - 1).flat_map(|z| (0..side - 1).map(move |x| z * side + x));
        let two_triangles = |first| [0, side, 1, 1, side, side + 1].map(|corner| first + corner);
        let indices: Vec<u32> = cells.flat_map(two_triangles).collect();
        let descriptor = BufferInitDescriptor::new(&indices, Usage::INDEX).label("wave indices");
        let indices = device.create_buffer_init(&descriptor)?;

        // SAFETY: the shader has no inputs, the vertices are a storage buffer of this device, and
        // the rest is by the contract.
        unsafe {
            let spirv = spirv!("viewer_wave_arguments.comp");
            let argument_generator = Generator::new(device, spirv, wave.size(), Vec::new())?;
            let position_generator = WavePipeline::new(device, &argument_generator.vertices)?;
            let positions = vec![Position::default(); wave.point_count()];
            Ok(Self { wave, positions, indices, position_generator, argument_generator })
        }
    }
}

impl Scene for WaveGrid {
    fn capacity(&self) -> u64 {
        self.wave.size()
    }

    fn indices(&self) -> Option<&Buffer> {
        Some(&self.indices)
    }

    fn set_time(&mut self, seconds: f32) {
        self.wave.time = seconds * RIPPLES_A_SECOND;
    }

    fn mesh(&mut self) {
        self.wave.fill(&mut self.positions);
    }

    fn vertices(&self) -> &[u8] {
        bytemuck::cast_slice(&self.positions)
    }

    fn generate(&self, encoder: &mut CommandEncoder) -> Result<Geometry> {
        self.position_generator.record(encoder, self.wave)?;
        // SAFETY: the shader asks for just the indices that a grid of this side has.
        unsafe { self.argument_generator.run(encoder, bytemuck::bytes_of(&self.wave.side), [1; 3]) }
    }
}
