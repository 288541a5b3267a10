//! What a pipeline takes: one set of descriptors, and push constants.

use anyhow::{Result, ensure};
use ash::vk;
use vkstage::RawBuffer;

use super::Owned;

pub const STORAGE: vk::DescriptorType = vk::DescriptorType::STORAGE_BUFFER;
pub const UNIFORM: vk::DescriptorType = vk::DescriptorType::UNIFORM_BUFFER;
pub const SAMPLED: vk::DescriptorType = vk::DescriptorType::SAMPLED_IMAGE;
pub const DYNAMIC_STORAGE: vk::DescriptorType = vk::DescriptorType::STORAGE_BUFFER_DYNAMIC;
pub const DYNAMIC_UNIFORM: vk::DescriptorType = vk::DescriptorType::UNIFORM_BUFFER_DYNAMIC;

/// Every device has this many bytes of push constants.
const PUSH_CONSTANT_SIZE: u32 = 128;

/// Resources at bindings 0, 1, 2 and so on of set 0, and push constants. All stages see them all.
pub struct PipelineLayout {
    pub raw: Owned<vk::PipelineLayout>,
    set_layout: Owned<vk::DescriptorSetLayout>,
    kinds: Vec<vk::DescriptorType>,
}

/// A descriptor set, with its pool.
pub struct Bindings {
    pub set: vk::DescriptorSet,
    pool: Owned<vk::DescriptorPool>,
}

impl Bindings {
    /// Points a `SAMPLED` binding at an image that shaders will find in `SHADER_READ_ONLY_OPTIMAL`.
    ///
    /// # Safety
    /// The set is not in use and has such a binding, and the view is alive and can be sampled.
    pub unsafe fn set_image(&self, binding: u32, view: vk::ImageView) {
        let layout = vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL;
        let image = [vk::DescriptorImageInfo::default().image_view(view).image_layout(layout)];
        let write = vk::WriteDescriptorSet::default().dst_set(self.set).dst_binding(binding);
        let write = write.descriptor_type(SAMPLED).image_info(&image);
        // SAFETY: by the contract.
        unsafe { self.pool.device().update_descriptor_sets(&[write], &[]) };
    }
}

impl PipelineLayout {
    /// # Safety
    /// Each kind is one of Vulkan 1.0's, and the device outlives the result.
    pub unsafe fn new(device: &ash::Device, kinds: &[vk::DescriptorType]) -> Result<Self> {
        let binding = |(index, &kind)| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(index)
                .descriptor_type(kind)
                .descriptor_count(1)
                .stage_flags(vk::ShaderStageFlags::ALL)
        };
        let bindings: Vec<_> = (0..).zip(kinds).map(binding).collect();
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        // SAFETY: the bindings are distinct, and the device outlives the layout.
        let set_layout =
            unsafe { Owned::new(device, device.create_descriptor_set_layout(&info, None)?) };

        let sets = [*set_layout];
        let constants = [vk::PushConstantRange::default()
            .stage_flags(vk::ShaderStageFlags::ALL)
            .size(PUSH_CONSTANT_SIZE)];
        let info = vk::PipelineLayoutCreateInfo::default()
            .set_layouts(&sets)
            .push_constant_ranges(&constants);
        // SAFETY: as above.
        let raw = unsafe { Owned::new(device, device.create_pipeline_layout(&info, None)?) };
        Ok(Self { raw, set_layout, kinds: kinds.to_vec() })
    }

    /// A set with these buffers at its first bindings. Any others are the caller's to write.
    ///
    /// # Safety
    /// The buffers are alive, not empty, and have the usage that their bindings need. The result is
    /// dropped before the device, and after the GPU has finished with it.
    pub unsafe fn bindings(&self, buffers: &[RawBuffer]) -> Result<Bindings> {
        let (device, count) = (self.raw.device(), self.kinds.len());
        ensure!(buffers.len() <= count, "{} buffers for {count} bindings", buffers.len());
        // A pool cannot be empty.
        let kinds = self.kinds.iter().chain([&STORAGE]);
        let sizes =
            Vec::from_iter(kinds.map(|&ty| vk::DescriptorPoolSize { ty, descriptor_count: 1 }));
        let info = vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes);
        // SAFETY: by the contract.
        let pool = unsafe { Owned::new(device, device.create_descriptor_pool(&info, None)?) };

        let layouts = [*self.set_layout];
        let info =
            vk::DescriptorSetAllocateInfo::default().descriptor_pool(*pool).set_layouts(&layouts);
        // SAFETY: the pool is new, and has room for this set.
        let set = unsafe { device.allocate_descriptor_sets(&info) }?[0];

        for ((binding, &kind), &buffer) in (0..).zip(&self.kinds).zip(buffers) {
            let buffer = [buffer.into()];
            let write = vk::WriteDescriptorSet::default()
                .dst_set(set)
                .dst_binding(binding)
                .descriptor_type(kind)
                .buffer_info(&buffer);
            // SAFETY: the set is new, and the buffer fits its binding by the contract.
            unsafe { device.update_descriptor_sets(&[write], &[]) };
        }
        Ok(Bindings { set, pool })
    }

    /// Sets the buffers and push constants for the draws or dispatches that follow.
    ///
    /// # Safety
    /// `commands` is recording, the bindings are of this layout and none is dynamic, and the
    /// constants are whole words that fit in 128 bytes.
    pub unsafe fn bind(
        &self,
        commands: vk::CommandBuffer,
        point: vk::PipelineBindPoint,
        bindings: &Bindings,
        constants: &[u8],
    ) {
        // SAFETY: the same contract, and there is no binding to give an offset for.
        unsafe { self.bind_at(commands, point, bindings, &[], constants) }
    }

    /// Like [`bind`](Self::bind), for a layout with dynamic bindings.
    ///
    /// # Safety
    /// As for `bind`, but each dynamic binding has an aligned offset that keeps it in its buffer.
    pub unsafe fn bind_at(
        &self,
        commands: vk::CommandBuffer,
        point: vk::PipelineBindPoint,
        bindings: &Bindings,
        offsets: &[u32],
        constants: &[u8],
    ) {
        let (device, layout) = (self.raw.device(), *self.raw);
        // SAFETY: by the contract.
        unsafe {
            device.cmd_bind_descriptor_sets(commands, point, layout, 0, &[bindings.set], offsets);
            if !constants.is_empty() {
                device.cmd_push_constants(
                    commands,
                    layout,
                    vk::ShaderStageFlags::ALL,
                    0,
                    constants,
                );
            }
        }
    }
}
