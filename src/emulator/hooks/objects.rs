//! Creating and destroying a device's objects, so that they are counted and their leaks are seen.

use ash::{
    prelude::VkResult,
    vk::{self, Handle},
};

use super::sharing::make_exclusive;
use crate::emulator::{
    device::{DEVICES, EmulatedDevice},
    faults::MayFail,
    object_table::ObjectInfo,
    raw::{array, find},
};

/// Adds a new object to the object table, if the call that creates it succeeded.
///
/// # Safety
/// `out` is initialised if `result` is a success.
pub unsafe fn register_created<H: Handle + Copy>(
    device: &EmulatedDevice,
    result: vk::Result,
    out: *mut H,
    object: ObjectInfo,
) -> VkResult<vk::Result> {
    result.result()?;
    // SAFETY: the caller's promise.
    device.gpu.created(device.id(unsafe { *out }), object);
    Ok(result)
}

/// Removes an object from the emulator's tables, and checks that no held work uses it. Call this
/// before the driver destroys the object, because a new object may then get the same handle.
pub fn unregister(device: &EmulatedDevice, object: impl Handle + Copy) {
    device.check_unused("destroying an object", object);
    device.gpu.objects.lock().live.remove(&device.id(object));
    device.track(|tracker| tracker.forget(device.id(object)));
}

macro_rules! create_hooks {
    ($($name:ident($Info:ident) -> $Handle:ident;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(
            handle: vk::Device,
            info: *const vk::$Info,
            allocator: *const vk::AllocationCallbacks,
            out: *mut vk::$Handle,
        ) -> vk::Result {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(handle);
                device.fallible(MayFail::Memory, || {
                    let result = (device.real.$name)(handle, info, allocator, out);
                    register_created(&device, result, out, ObjectInfo::default())
                })
            }
        }
    )*};
}

create_hooks! {
    create_fence(FenceCreateInfo) -> Fence;
    create_buffer_view(BufferViewCreateInfo) -> BufferView;
    create_image_view(ImageViewCreateInfo) -> ImageView;
    create_sampler(SamplerCreateInfo) -> Sampler;
    create_event(EventCreateInfo) -> Event;
    create_query_pool(QueryPoolCreateInfo) -> QueryPool;
    create_shader_module(ShaderModuleCreateInfo) -> ShaderModule;
    create_pipeline_cache(PipelineCacheCreateInfo) -> PipelineCache;
    create_pipeline_layout(PipelineLayoutCreateInfo) -> PipelineLayout;
    create_descriptor_set_layout(DescriptorSetLayoutCreateInfo) -> DescriptorSetLayout;
    create_descriptor_pool(DescriptorPoolCreateInfo) -> DescriptorPool;
    create_framebuffer(FramebufferCreateInfo) -> Framebuffer;
    create_render_pass(RenderPassCreateInfo) -> RenderPass;
    create_render_pass2(RenderPassCreateInfo2) -> RenderPass;
}

macro_rules! destroy_hooks {
    ($($name:ident($Handle:ident);)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(
            handle: vk::Device,
            object: vk::$Handle,
            allocator: *const vk::AllocationCallbacks,
        ) {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(handle);
                unregister(&device, object);
                (device.real.$name)(handle, object, allocator);
            }
        }
    )*};
}

destroy_hooks! {
    destroy_buffer(Buffer);
    destroy_image(Image);
    destroy_fence(Fence);
    destroy_buffer_view(BufferView);
    destroy_image_view(ImageView);
    destroy_sampler(Sampler);
    destroy_event(Event);
    destroy_query_pool(QueryPool);
    destroy_shader_module(ShaderModule);
    destroy_pipeline_cache(PipelineCache);
    destroy_pipeline_layout(PipelineLayout);
    destroy_descriptor_set_layout(DescriptorSetLayout);
    destroy_descriptor_pool(DescriptorPool);
    destroy_framebuffer(Framebuffer);
    destroy_render_pass(RenderPass);
    destroy_pipeline(Pipeline);
    destroy_swapchain_khr(SwapchainKHR);
}

macro_rules! pipeline_hooks {
    ($($name:ident($Info:ident);)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(
            handle: vk::Device,
            cache: vk::PipelineCache,
            count: u32,
            infos: *const vk::$Info,
            allocator: *const vk::AllocationCallbacks,
            out: *mut vk::Pipeline,
        ) -> vk::Result {
            // SAFETY: the arguments are the caller's, and `out` has room for `count` handles.
            unsafe {
                let device = DEVICES.get(handle);
                // A pipeline that fails is left null. The others exist, whatever the call returns.
                out.write_bytes(0, count as usize);
                device.fallible(MayFail::Memory, || {
                    let result = (device.real.$name)(handle, cache, count, infos, allocator, out);
                    for &pipeline in array(out, count).iter().filter(|it| !it.is_null()) {
                        device.gpu.created(device.id(pipeline), ObjectInfo::default());
                    }
                    Ok(result)
                })
            }
        }
    )*};
}

pipeline_hooks! {
    create_compute_pipelines(ComputePipelineCreateInfo);
    create_graphics_pipelines(GraphicsPipelineCreateInfo);
}

/// # Safety
/// As for `vkCreateBuffer`.
pub unsafe extern "system" fn create_buffer(
    handle: vk::Device,
    info: *const vk::BufferCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Buffer,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::Memory, || match (*info).size {
            0 => Err(device.gpu.refuse("vkCreateBuffer", "the size is 0")),
            _ => {
                let mut info = *info;
                let shared_by = make_exclusive(&device, "vkCreateBuffer", &mut info);
                let result = (device.real.create_buffer)(handle, &info, allocator, out);
                register_created(
                    &device,
                    result,
                    out,
                    ObjectInfo { shared_by, ..ObjectInfo::buffer(&info) },
                )
            }
        })
    }
}

/// # Safety
/// As for `vkCreateImage`.
pub unsafe extern "system" fn create_image(
    handle: vk::Device,
    info: *const vk::ImageCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Image,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        let mut info = *info;
        let shared_by = make_exclusive(&device, "vkCreateImage", &mut info);
        let image = ObjectInfo { shared_by, ..ObjectInfo::image(&info) };
        if image.is_2d_array_compatible && device.forbids_slice_views {
            device.gpu.violation("vkCreateImage", "2D_ARRAY_COMPATIBLE needs imageView2DOn3DImage");
        }
        device.fallible(MayFail::Memory, || {
            let result = (device.real.create_image)(handle, &info, allocator, out);
            register_created(&device, result, out, image)
        })
    }
}

/// # Safety
/// As for `vkCreateSwapchainKHR`.
pub unsafe extern "system" fn create_swapchain_khr(
    handle: vk::Device,
    info: *const vk::SwapchainCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::SwapchainKHR,
) -> vk::Result {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        device.fallible(MayFail::MemoryOrLoss, || {
            let mut info = *info;
            make_exclusive(&device, "vkCreateSwapchainKHR", &mut info);
            let result = (device.real.create_swapchain_khr)(handle, &info, allocator, out);
            register_created(&device, result, out, ObjectInfo::default())
        })
    }
}

/// # Safety
/// As for `vkCreateSemaphore`.
pub unsafe extern "system" fn create_semaphore(
    handle: vk::Device,
    info: *const vk::SemaphoreCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    out: *mut vk::Semaphore,
) -> vk::Result {
    // SAFETY: the arguments are the caller's, and `out` is read only after a success.
    unsafe {
        let device = DEVICES.get(handle);
        let timeline = find::<vk::SemaphoreTypeCreateInfo>((*info).p_next)
            .filter(|it| it.semaphore_type == vk::SemaphoreType::TIMELINE);
        device.fallible(MayFail::Memory, || {
            let result = (device.real.create_semaphore)(handle, info, allocator, out);
            let result = register_created(&device, result, out, ObjectInfo::default())?;
            if let Some(timeline) = timeline {
                device.timelines.lock().add(*out, timeline.initial_value);
                device.track(|tracker| tracker.order.add_timeline(*out, timeline.initial_value));
            }
            Ok(result)
        })
    }
}

/// # Safety
/// As for `vkDestroySemaphore`.
pub unsafe extern "system" fn destroy_semaphore(
    handle: vk::Device,
    semaphore: vk::Semaphore,
    allocator: *const vk::AllocationCallbacks,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(handle);
        unregister(&device, semaphore);
        device.timelines.lock().remove(semaphore);
        (device.real.destroy_semaphore)(handle, semaphore, allocator);
    }
}
