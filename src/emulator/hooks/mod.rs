//! The Vulkan functions that the emulator replaces. All others go straight to the driver.
//!
//! Each hook has the signature and the safety contract of the function that it stands in for.

use std::ffi::{CStr, CString};

use ash::vk;

/// Defines hooks that return an injected fault if one is due, and otherwise call the driver.
macro_rules! fallible_hooks {
    ($registry:ident; $($may_fail:ident $name:ident($first:ident: $First:ty $(, $arg:ident: $Arg:ty)* $(,)?);)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name($first: $First $(, $arg: $Arg)*) -> vk::Result {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let owner = $registry.get($first);
                owner.fallible(MayFail::$may_fail, || Ok((owner.real.$name)($first $(, $arg)*)))
            }
        }
    )*};
}

/// Converts the regions of an image copy or resolve, of either version, to `VkImageCopy`.
macro_rules! image_regions {
    ($first:expr, $count:expr) => {
        array($first, $count).iter().map(|it| vk::ImageCopy {
            src_subresource: it.src_subresource,
            src_offset: it.src_offset,
            dst_subresource: it.dst_subresource,
            dst_offset: it.dst_offset,
            extent: it.extent,
        })
    };
}

mod barriers;
mod binding;
mod command_buffers;
mod commands;
mod debug;
mod device;
mod families;
pub mod instance;
mod memory;
mod objects;
mod portability;
mod queue;
mod restricted;
mod sharing;

type VoidFunction = unsafe extern "system" fn();

/// Defines a table of the driver's functions, and the look-up of the hooks that replace them.
macro_rules! table {
    ($Table:ident; $($module:ident::$name:ident: $Pfn:ident,)*) => {
        #[allow(dead_code, reason = "some hooks never call the function that they replace")]
        pub struct $Table {
            $(pub $name: vk::$Pfn,)*
        }

        impl $Table {
            /// # Safety
            /// `get` returns the Vulkan function of the name that it is given, or nothing.
            pub unsafe fn load(get: impl Fn(&CStr) -> vk::PFN_vkVoidFunction) -> Self {
                Self {$(
                    // SAFETY: the function has the type that it was looked up by, or is `missing`,
                    // which only a program that breaks Vulkan's rules can reach.
                    $name: unsafe {
                        std::mem::transmute::<VoidFunction, vk::$Pfn>(load(&get, stringify!($Pfn)))
                    },
                )*}
            }

            pub fn hook(name: &CStr) -> vk::PFN_vkVoidFunction {
                let name = core_name(name.to_str().ok()?);
                $(if name == core_name(stringify!($Pfn)) {
                    let hook: vk::$Pfn = $module::$name;
                    // SAFETY: it is a function.
                    return Some(unsafe { erase(hook as *const ()) });
                })*
                None
            }
        }
    };
}

/// Strips `PFN_` and the extension suffix from a function's name. One hook serves both names,
/// because a promoted function keeps its signature.
fn core_name(name: &str) -> &str {
    name.trim_start_matches("PFN_").trim_end_matches("KHR").trim_end_matches("EXT")
}

fn load(get: &dyn Fn(&CStr) -> vk::PFN_vkVoidFunction, type_name: &str) -> VoidFunction {
    extern "system" fn missing() {
        panic!("called a Vulkan function that this instance or device does not have");
    }
    let with_suffix = |suffix| get(&CString::new([core_name(type_name), suffix].concat()).ok()?);
    // The extension's name is tried first, because a driver may return the core function even to a
    // program whose API version has only the extension's.
    ["KHR", "EXT", ""].into_iter().find_map(with_suffix).unwrap_or(missing)
}

/// Casts a function's address to the type that `vkGetInstanceProcAddr` returns.
///
/// # Safety
/// `function` is the address of a function.
pub unsafe fn erase(function: *const ()) -> VoidFunction {
    // SAFETY: the caller's promise. Vulkan programs cast it back before they call it.
    unsafe { std::mem::transmute::<*const (), VoidFunction>(function) }
}

table! {
    InstanceFns;
    instance::destroy_instance: PFN_vkDestroyInstance,
    instance::enumerate_physical_devices: PFN_vkEnumeratePhysicalDevices,
    instance::enumerate_physical_device_groups: PFN_vkEnumeratePhysicalDeviceGroups,
    instance::enumerate_device_extension_properties: PFN_vkEnumerateDeviceExtensionProperties,
    instance::get_physical_device_properties: PFN_vkGetPhysicalDeviceProperties,
    instance::get_physical_device_properties2: PFN_vkGetPhysicalDeviceProperties2,
    instance::get_physical_device_memory_properties: PFN_vkGetPhysicalDeviceMemoryProperties,
    instance::get_physical_device_memory_properties2: PFN_vkGetPhysicalDeviceMemoryProperties2,
    instance::get_physical_device_image_format_properties: PFN_vkGetPhysicalDeviceImageFormatProperties,
    instance::get_physical_device_image_format_properties2: PFN_vkGetPhysicalDeviceImageFormatProperties2,
    instance::create_debug_utils_messenger_ext: PFN_vkCreateDebugUtilsMessengerEXT,

    families::get_physical_device_queue_family_properties: PFN_vkGetPhysicalDeviceQueueFamilyProperties,
    families::get_physical_device_queue_family_properties2: PFN_vkGetPhysicalDeviceQueueFamilyProperties2,
    families::get_physical_device_surface_support_khr: PFN_vkGetPhysicalDeviceSurfaceSupportKHR,
    families::xcb_presentation_support: PFN_vkGetPhysicalDeviceXcbPresentationSupportKHR,
    families::xlib_presentation_support: PFN_vkGetPhysicalDeviceXlibPresentationSupportKHR,
    families::wayland_presentation_support: PFN_vkGetPhysicalDeviceWaylandPresentationSupportKHR,
    families::win32_presentation_support: PFN_vkGetPhysicalDeviceWin32PresentationSupportKHR,

    portability::get_physical_device_features2: PFN_vkGetPhysicalDeviceFeatures2,
    device::create_device: PFN_vkCreateDevice,
}

table! {
    DeviceFns;
    device::get_device_proc_addr: PFN_vkGetDeviceProcAddr,
    device::destroy_device: PFN_vkDestroyDevice,
    families::get_device_queue: PFN_vkGetDeviceQueue,
    families::get_device_queue2: PFN_vkGetDeviceQueue2,

    memory::allocate_memory: PFN_vkAllocateMemory,
    memory::free_memory: PFN_vkFreeMemory,
    memory::map_memory: PFN_vkMapMemory,
    memory::map_memory2_khr: PFN_vkMapMemory2KHR,
    memory::unmap_memory: PFN_vkUnmapMemory,
    memory::unmap_memory2_khr: PFN_vkUnmapMemory2KHR,
    memory::flush_mapped_memory_ranges: PFN_vkFlushMappedMemoryRanges,
    memory::invalidate_mapped_memory_ranges: PFN_vkInvalidateMappedMemoryRanges,

    binding::get_buffer_memory_requirements: PFN_vkGetBufferMemoryRequirements,
    binding::get_buffer_memory_requirements2: PFN_vkGetBufferMemoryRequirements2,
    binding::get_device_buffer_memory_requirements: PFN_vkGetDeviceBufferMemoryRequirements,
    binding::get_image_memory_requirements: PFN_vkGetImageMemoryRequirements,
    binding::get_image_memory_requirements2: PFN_vkGetImageMemoryRequirements2,
    binding::get_device_image_memory_requirements: PFN_vkGetDeviceImageMemoryRequirements,
    binding::bind_buffer_memory: PFN_vkBindBufferMemory,
    binding::bind_buffer_memory2: PFN_vkBindBufferMemory2,
    binding::bind_image_memory: PFN_vkBindImageMemory,
    binding::bind_image_memory2: PFN_vkBindImageMemory2,

    objects::create_buffer: PFN_vkCreateBuffer,
    objects::destroy_buffer: PFN_vkDestroyBuffer,
    objects::create_image: PFN_vkCreateImage,
    objects::destroy_image: PFN_vkDestroyImage,
    objects::create_semaphore: PFN_vkCreateSemaphore,
    objects::destroy_semaphore: PFN_vkDestroySemaphore,
    objects::create_fence: PFN_vkCreateFence,
    objects::destroy_fence: PFN_vkDestroyFence,
    objects::create_buffer_view: PFN_vkCreateBufferView,
    objects::destroy_buffer_view: PFN_vkDestroyBufferView,
    objects::create_image_view: PFN_vkCreateImageView,
    objects::destroy_image_view: PFN_vkDestroyImageView,
    objects::create_sampler: PFN_vkCreateSampler,
    objects::destroy_sampler: PFN_vkDestroySampler,
    objects::create_event: PFN_vkCreateEvent,
    objects::destroy_event: PFN_vkDestroyEvent,
    objects::create_query_pool: PFN_vkCreateQueryPool,
    objects::destroy_query_pool: PFN_vkDestroyQueryPool,
    objects::create_shader_module: PFN_vkCreateShaderModule,
    objects::destroy_shader_module: PFN_vkDestroyShaderModule,
    objects::create_pipeline_cache: PFN_vkCreatePipelineCache,
    objects::destroy_pipeline_cache: PFN_vkDestroyPipelineCache,
    objects::create_pipeline_layout: PFN_vkCreatePipelineLayout,
    objects::destroy_pipeline_layout: PFN_vkDestroyPipelineLayout,
    objects::create_descriptor_set_layout: PFN_vkCreateDescriptorSetLayout,
    objects::destroy_descriptor_set_layout: PFN_vkDestroyDescriptorSetLayout,
    objects::create_descriptor_pool: PFN_vkCreateDescriptorPool,
    objects::destroy_descriptor_pool: PFN_vkDestroyDescriptorPool,
    objects::create_framebuffer: PFN_vkCreateFramebuffer,
    objects::destroy_framebuffer: PFN_vkDestroyFramebuffer,
    objects::create_render_pass: PFN_vkCreateRenderPass,
    objects::destroy_render_pass: PFN_vkDestroyRenderPass,
    objects::create_render_pass2: PFN_vkCreateRenderPass2,
    objects::create_swapchain_khr: PFN_vkCreateSwapchainKHR,
    objects::destroy_swapchain_khr: PFN_vkDestroySwapchainKHR,
    objects::create_compute_pipelines: PFN_vkCreateComputePipelines,
    objects::create_graphics_pipelines: PFN_vkCreateGraphicsPipelines,
    objects::destroy_pipeline: PFN_vkDestroyPipeline,

    command_buffers::create_command_pool: PFN_vkCreateCommandPool,
    command_buffers::destroy_command_pool: PFN_vkDestroyCommandPool,
    command_buffers::allocate_command_buffers: PFN_vkAllocateCommandBuffers,
    command_buffers::free_command_buffers: PFN_vkFreeCommandBuffers,
    command_buffers::reset_command_pool: PFN_vkResetCommandPool,
    command_buffers::reset_command_buffer: PFN_vkResetCommandBuffer,
    command_buffers::begin_command_buffer: PFN_vkBeginCommandBuffer,
    command_buffers::end_command_buffer: PFN_vkEndCommandBuffer,

    commands::cmd_copy_buffer: PFN_vkCmdCopyBuffer,
    commands::cmd_copy_buffer2: PFN_vkCmdCopyBuffer2,
    commands::cmd_update_buffer: PFN_vkCmdUpdateBuffer,
    commands::cmd_fill_buffer: PFN_vkCmdFillBuffer,
    commands::cmd_copy_buffer_to_image: PFN_vkCmdCopyBufferToImage,
    commands::cmd_copy_buffer_to_image2: PFN_vkCmdCopyBufferToImage2,
    commands::cmd_copy_image_to_buffer: PFN_vkCmdCopyImageToBuffer,
    commands::cmd_copy_image_to_buffer2: PFN_vkCmdCopyImageToBuffer2,
    commands::cmd_copy_image: PFN_vkCmdCopyImage,
    commands::cmd_copy_image2: PFN_vkCmdCopyImage2,
    commands::cmd_clear_color_image: PFN_vkCmdClearColorImage,
    commands::cmd_clear_depth_stencil_image: PFN_vkCmdClearDepthStencilImage,

    barriers::cmd_pipeline_barrier: PFN_vkCmdPipelineBarrier,
    barriers::cmd_pipeline_barrier2: PFN_vkCmdPipelineBarrier2,

    restricted::cmd_draw: PFN_vkCmdDraw,
    restricted::cmd_draw_indexed: PFN_vkCmdDrawIndexed,
    restricted::cmd_draw_indirect: PFN_vkCmdDrawIndirect,
    restricted::cmd_draw_indexed_indirect: PFN_vkCmdDrawIndexedIndirect,
    restricted::cmd_draw_indirect_count: PFN_vkCmdDrawIndirectCount,
    restricted::cmd_draw_indexed_indirect_count: PFN_vkCmdDrawIndexedIndirectCount,
    restricted::cmd_begin_render_pass: PFN_vkCmdBeginRenderPass,
    restricted::cmd_begin_render_pass2: PFN_vkCmdBeginRenderPass2,
    restricted::cmd_begin_rendering: PFN_vkCmdBeginRendering,
    restricted::cmd_bind_index_buffer: PFN_vkCmdBindIndexBuffer,
    restricted::cmd_bind_vertex_buffers: PFN_vkCmdBindVertexBuffers,
    restricted::cmd_set_viewport: PFN_vkCmdSetViewport,
    restricted::cmd_set_scissor: PFN_vkCmdSetScissor,
    restricted::cmd_dispatch: PFN_vkCmdDispatch,
    restricted::cmd_dispatch_base: PFN_vkCmdDispatchBase,
    restricted::cmd_dispatch_indirect: PFN_vkCmdDispatchIndirect,
    restricted::cmd_bind_pipeline: PFN_vkCmdBindPipeline,
    restricted::cmd_bind_descriptor_sets: PFN_vkCmdBindDescriptorSets,
    restricted::cmd_push_constants: PFN_vkCmdPushConstants,
    restricted::cmd_set_event: PFN_vkCmdSetEvent,
    restricted::cmd_set_event2: PFN_vkCmdSetEvent2,
    restricted::cmd_reset_event: PFN_vkCmdResetEvent,
    restricted::cmd_reset_event2: PFN_vkCmdResetEvent2,
    restricted::cmd_reset_query_pool: PFN_vkCmdResetQueryPool,
    restricted::cmd_begin_query: PFN_vkCmdBeginQuery,
    restricted::cmd_copy_query_pool_results: PFN_vkCmdCopyQueryPoolResults,
    restricted::cmd_blit_image: PFN_vkCmdBlitImage,
    restricted::cmd_blit_image2: PFN_vkCmdBlitImage2,
    restricted::cmd_resolve_image: PFN_vkCmdResolveImage,
    restricted::cmd_resolve_image2: PFN_vkCmdResolveImage2,
    restricted::cmd_execute_commands: PFN_vkCmdExecuteCommands,

    queue::queue_submit: PFN_vkQueueSubmit,
    queue::queue_submit2: PFN_vkQueueSubmit2,
    queue::queue_present_khr: PFN_vkQueuePresentKHR,
    queue::queue_bind_sparse: PFN_vkQueueBindSparse,
    queue::queue_wait_idle: PFN_vkQueueWaitIdle,
    queue::device_wait_idle: PFN_vkDeviceWaitIdle,
    queue::wait_for_fences: PFN_vkWaitForFences,
    queue::get_fence_status: PFN_vkGetFenceStatus,
    queue::reset_fences: PFN_vkResetFences,
    queue::wait_semaphores: PFN_vkWaitSemaphores,
    queue::signal_semaphore: PFN_vkSignalSemaphore,
    queue::get_semaphore_counter_value: PFN_vkGetSemaphoreCounterValue,
    queue::get_event_status: PFN_vkGetEventStatus,
    queue::get_query_pool_results: PFN_vkGetQueryPoolResults,
    queue::acquire_next_image_khr: PFN_vkAcquireNextImageKHR,
    queue::acquire_next_image2_khr: PFN_vkAcquireNextImage2KHR,

    debug::set_debug_utils_object_name_ext: PFN_vkSetDebugUtilsObjectNameEXT,
    debug::cmd_begin_debug_utils_label_ext: PFN_vkCmdBeginDebugUtilsLabelEXT,
    debug::cmd_insert_debug_utils_label_ext: PFN_vkCmdInsertDebugUtilsLabelEXT,
    debug::queue_begin_debug_utils_label_ext: PFN_vkQueueBeginDebugUtilsLabelEXT,
    debug::queue_insert_debug_utils_label_ext: PFN_vkQueueInsertDebugUtilsLabelEXT,
    debug::set_debug_utils_object_tag_ext: PFN_vkSetDebugUtilsObjectTagEXT,
    debug::set_private_data: PFN_vkSetPrivateData,
    debug::get_private_data: PFN_vkGetPrivateData,
    debug::queue_end_debug_utils_label_ext: PFN_vkQueueEndDebugUtilsLabelEXT,
}
