//! A compute pipeline over buffers.

use anyhow::Result;
use ash::vk;

use super::{Bindings, Owned, PipelineLayout, shader_module};

pub struct ComputePipeline {
    pub layout: PipelineLayout,
    pub pipeline: Owned<vk::Pipeline>,
}

impl ComputePipeline {
    /// # Safety
    /// The SPIR-V is a valid compute shader whose bindings are of these kinds. The result is
    /// dropped before the device, and after the GPU has finished with it.
    pub unsafe fn new(
        device: &ash::Device,
        spirv: &[u8],
        kinds: &[vk::DescriptorType],
    ) -> Result<Self> {
        // SAFETY: by the contract.
        let (module, layout) =
            unsafe { (shader_module(device, spirv)?, PipelineLayout::new(device, kinds)?) };
        let stage = vk::PipelineShaderStageCreateInfo::default()
            .stage(vk::ShaderStageFlags::COMPUTE)
            .module(*module)
            .name(c"main");
        let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(*layout.raw);
        // SAFETY: the shader matches the layout, by the contract.
        let pipeline = unsafe {
            let created = device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            Owned::new(device, created.map_err(|(_, error)| error)?[0])
        };
        Ok(Self { layout, pipeline })
    }

    /// Records everything that a dispatch needs, but not the dispatch.
    ///
    /// # Safety
    /// As for [`PipelineLayout::bind`].
    pub unsafe fn bind(&self, commands: vk::CommandBuffer, bindings: &Bindings, constants: &[u8]) {
        let point = vk::PipelineBindPoint::COMPUTE;
        // SAFETY: the same contract.
        unsafe {
            self.pipeline.device().cmd_bind_pipeline(commands, point, *self.pipeline);
            self.layout.bind(commands, point, bindings, constants);
        }
    }

    /// Records a dispatch of this many workgroups.
    ///
    /// # Safety
    /// As for [`PipelineLayout::bind`], outside a render pass. The shader stays within its buffers.
    pub unsafe fn dispatch(
        &self,
        commands: vk::CommandBuffer,
        bindings: &Bindings,
        constants: &[u8],
        [x, y, z]: [u32; 3],
    ) {
        // SAFETY: the same contract.
        unsafe {
            self.bind(commands, bindings, constants);
            self.pipeline.device().cmd_dispatch(commands, x, y, z);
        }
    }
}
