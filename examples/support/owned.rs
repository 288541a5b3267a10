//! Vulkan objects that destroy themselves.

use std::ops::Deref;

use ash::vk;

/// A handle that is destroyed when this is dropped.
pub struct Owned<T: Destroy> {
    device: ash::Device,
    handle: T,
}

impl<T: Destroy> Owned<T> {
    /// # Safety
    /// The handle is of this device, and nothing else destroys it. When the result is dropped, the
    /// device is still alive and the GPU has finished with the handle.
    pub unsafe fn new(device: &ash::Device, handle: T) -> Self {
        Self { device: device.clone(), handle }
    }

    pub fn device(&self) -> &ash::Device {
        &self.device
    }
}

impl<T: Destroy> Deref for Owned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.handle
    }
}

impl<T: Destroy> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: by the contract of `new`.
        unsafe { self.handle.destroy(&self.device) }
    }
}

/// A kind of handle that a device destroys.
pub trait Destroy: Copy {
    /// # Safety
    /// The handle is of this device, and is no longer in use.
    unsafe fn destroy(self, device: &ash::Device);
}

macro_rules! destroyed_by {
    ($($handle:ident: $function:ident,)*) => {$(
        impl Destroy for vk::$handle {
            unsafe fn destroy(self, device: &ash::Device) {
                // SAFETY: the same contract.
                unsafe { device.$function(self, None) }
            }
        }
    )*};
}

destroyed_by! {
    Buffer: destroy_buffer,
    BufferView: destroy_buffer_view,
    CommandPool: destroy_command_pool,
    DescriptorPool: destroy_descriptor_pool,
    DescriptorSetLayout: destroy_descriptor_set_layout,
    DeviceMemory: free_memory,
    Fence: destroy_fence,
    Framebuffer: destroy_framebuffer,
    Image: destroy_image,
    ImageView: destroy_image_view,
    Pipeline: destroy_pipeline,
    PipelineLayout: destroy_pipeline_layout,
    QueryPool: destroy_query_pool,
    RenderPass: destroy_render_pass,
    Sampler: destroy_sampler,
    Semaphore: destroy_semaphore,
    ShaderModule: destroy_shader_module,
}
