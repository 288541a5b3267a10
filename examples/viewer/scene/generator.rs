//! Method 6: a compute shader writes the vertices, and the arguments of the draw that reads them.

use anyhow::Result;
use ash::vk;
use vkstage::{Access, Buffer, BufferDescriptor, CommandEncoder, Device, Usage};

use super::Geometry;
use crate::support::{Bindings, ComputePipeline, STORAGE};

pub struct Generator {
    bindings: Bindings,
    pipeline: ComputePipeline,
    pub vertices: Buffer,
    arguments: Buffer,
    inputs: Vec<Buffer>,
}

impl Generator {
    /// # Safety
    /// - The shader's storage buffers are `capacity` bytes of vertices, the arguments, and then the
    ///   inputs, which it only reads.
    /// - The result is dropped after the GPU has finished all that it recorded.
    pub unsafe fn new(
        device: &Device,
        spirv: &[u8],
        capacity: u64,
        inputs: Vec<Buffer>,
    ) -> Result<Self> {
        let create = |size, usage, label| {
            device.create_buffer(&BufferDescriptor::new(size, Usage::STORAGE | usage).label(label))
        };
        let vertices = create(capacity, Usage::VERTEX, "generated vertices")?;
        // This is the larger of the two kinds of draw.
        let size = size_of::<vk::DrawIndexedIndirectCommand>() as u64;
        let arguments = create(size, Usage::INDIRECT | Usage::COPY_DST, "draw arguments")?;

        let buffers = [&vertices, &arguments].into_iter().chain(&inputs);
        let buffers = buffers.map(Buffer::raw).collect::<Result<Vec<_>, _>>()?;
        // SAFETY: by the contract. The buffers are dropped last, and keep the device alive.
        unsafe {
            let kinds = vec![STORAGE; buffers.len()];
            let pipeline = ComputePipeline::new(&device.raw().device, spirv, &kinds)?;
            let bindings = pipeline.layout.bindings(&buffers)?;
            Ok(Self { bindings, pipeline, vertices, arguments, inputs })
        }
    }

    /// # Safety
    /// With these push constants and workgroups, the shader stays within its buffers, and so does
    /// the draw that it describes.
    pub unsafe fn run(
        &self,
        encoder: &mut CommandEncoder,
        constants: &[u8],
        groups: [u32; 3],
    ) -> Result<Geometry> {
        // The shader counts up from zero.
        encoder.clear_buffer(&self.arguments, ..)?;

        // From these, the library orders the dispatch after the clear and after the last frame's
        // draw, and this frame's draw after the dispatch.
        encoder.use_buffer(&self.vertices, .., Access::STORAGE_WRITE)?;
        encoder.use_buffer(&self.arguments, .., Access::STORAGE_WRITE)?;
        for input in &self.inputs {
            encoder.use_buffer(input, .., Access::STORAGE_READ)?;
        }
        // SAFETY: every binding is declared, and the rest is by this contract and that of `new`.
        unsafe {
            encoder.record_raw(|commands| {
                self.pipeline.dispatch(commands, &self.bindings, constants, groups)
            })?;
        }
        Ok(Geometry::Generated {
            vertices: self.vertices.clone(),
            arguments: self.arguments.clone(),
        })
    }
}
