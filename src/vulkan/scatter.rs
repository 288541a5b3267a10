//! The compute pipeline of `shaders/scatter.comp`, the library's only shader.
//!
//! The shader applies many small queued writes in one dispatch, in place of a copy command with as
//! many regions. Each invocation reads one entry of a table, and copies the words that the entry
//! names from staging to the destination buffer.

use std::io::Cursor;
use std::sync::Arc;

use ash::vk;

use super::gpu::Gpu;
use crate::error::{Result, error};

/// The compiled shader. The SPIR-V is checked in so that users need no shader compiler.
const SPIRV: &[u8] = include_bytes!("../../shaders/scatter.comp.spv");

/// The scatter shader's pipeline and its layouts. The owner must keep the pipeline until the GPU
/// has finished every dispatch of it.
#[derive(Debug)]
pub(crate) struct ScatterPipeline {
    gpu: Arc<Gpu>,
    pub set_layout: vk::DescriptorSetLayout,
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
}

impl ScatterPipeline {
    /// The number of storage buffers that the shader binds: the source, the destination and the
    /// table, in that order.
    pub const BINDINGS: u32 = 3;
    /// The shader's `local_size_x`, which is how many table entries one work group handles.
    pub const GROUP_SIZE: u32 = 64;

    /// Creates the pipeline. The driver compiles the shader, which can take tens of milliseconds.
    pub fn new(gpu: Arc<Gpu>) -> Result<Self> {
        span!("compile");
        let (set_layout, layout, pipeline) = Default::default();
        let mut this = Self { gpu: gpu.clone(), set_layout, layout, pipeline };
        let (device, compute) = (&gpu.device, vk::ShaderStageFlags::COMPUTE);
        let bindings = Vec::from_iter((0..Self::BINDINGS).map(|index| {
            let binding =
                vk::DescriptorSetLayoutBinding::default().binding(index).stage_flags(compute);
            binding.descriptor_type(vk::DescriptorType::STORAGE_BUFFER).descriptor_count(1)
        }));
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        // SAFETY: every device allows four storage buffers in a stage.
        let created = unsafe { device.create_descriptor_set_layout(&info, None) };
        this.set_layout = gpu.check("vkCreateDescriptorSetLayout", created)?;

        let (sets, constants) =
            ([this.set_layout], [vk::PushConstantRange::default().stage_flags(compute).size(8)]);
        let info = vk::PipelineLayoutCreateInfo::default()
            .set_layouts(&sets)
            .push_constant_ranges(&constants);
        // SAFETY: the set's layout is live.
        this.layout = gpu.check("vkCreatePipelineLayout", unsafe {
            device.create_pipeline_layout(&info, None)
        })?;

        let words = ash::util::read_spv(&mut Cursor::new(SPIRV))
            .map_err(|cause| error!(Unsupported, "{cause}"))?;
        let info = vk::ShaderModuleCreateInfo::default().code(&words);
        // SAFETY: the shader needs no feature, and matches the layout. The GPU never uses a shader
        // module, so the module can be destroyed as soon as the pipeline is created.
        let created = unsafe {
            let module =
                gpu.check("vkCreateShaderModule", device.create_shader_module(&info, None))?;
            let stage = vk::PipelineShaderStageCreateInfo::default()
                .stage(compute)
                .module(module)
                .name(c"main");
            let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(this.layout);
            let created = device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            device.destroy_shader_module(module, None);
            created.map_err(|(_, code)| code)
        };
        this.pipeline = gpu.check("vkCreateComputePipelines", created)?[0];
        // SAFETY: the pipeline is new, so nothing else has it.
        unsafe { gpu.name(this.pipeline, "vkstage scatter") };
        Ok(this)
    }

    /// Points `set` at `buffers`, and records a dispatch that applies `count` entries of the table,
    /// starting at entry `first`.
    ///
    /// # Safety
    /// `commands` is recording, for a queue that supports compute. `set` has this pipeline's layout
    /// and is not in use. The buffers are valid storage descriptors, and the entries stay within
    /// them.
    pub unsafe fn record(
        &self,
        commands: vk::CommandBuffer,
        set: vk::DescriptorSet,
        buffers: &[vk::DescriptorBufferInfo; Self::BINDINGS as usize],
        [first, count]: [u32; 2],
    ) {
        let (device, point) = (&self.gpu.device, vk::PipelineBindPoint::COMPUTE);
        let writes = [0, 1, 2].map(|index| {
            let write = vk::WriteDescriptorSet::default().dst_set(set).dst_binding(index as u32);
            write
                .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
                .buffer_info(&buffers[index..=index])
        });
        let (stage, part) = (vk::ShaderStageFlags::COMPUTE, [first, count]);
        // SAFETY: by the contract.
        unsafe {
            device.update_descriptor_sets(&writes, &[]);
            device.cmd_bind_pipeline(commands, point, self.pipeline);
            device.cmd_bind_descriptor_sets(commands, point, self.layout, 0, &[set], &[]);
            device.cmd_push_constants(commands, self.layout, stage, 0, bytemuck::bytes_of(&part));
            device.cmd_dispatch(commands, count.div_ceil(Self::GROUP_SIZE), 1, 1);
        }
    }
}

impl Drop for ScatterPipeline {
    fn drop(&mut self) {
        // SAFETY: each object is ours or null, and the pipeline's owner has waited for the GPU.
        unsafe {
            self.gpu.device.destroy_pipeline(self.pipeline, None);
            self.gpu.device.destroy_pipeline_layout(self.layout, None);
            self.gpu.device.destroy_descriptor_set_layout(self.set_layout, None);
        }
    }
}
