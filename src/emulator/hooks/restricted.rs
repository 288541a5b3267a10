//! The commands that only some queue families can run, and that the emulator otherwise leaves alone.

use std::ffi::c_void;

use ash::vk;

use crate::emulator::{
    device::DEVICES, queue_families::GRAPHICS_OR_COMPUTE, queues::CommandChecker, raw::array,
};

const GRAPHICS: vk::QueueFlags = vk::QueueFlags::GRAPHICS;
const COMPUTE: vk::QueueFlags = vk::QueueFlags::COMPUTE;

fn bound_at(point: vk::PipelineBindPoint) -> vk::QueueFlags {
    if point == vk::PipelineBindPoint::GRAPHICS { GRAPHICS } else { COMPUTE }
}

/// Defines hooks for commands that need a queue family with at least one of `$flags`.
macro_rules! restricted_hooks {
    ($($call:literal $name:ident($($arg:ident: $Arg:ty),* $(,)?) needs $flags:expr $(, $note:expr)?;)*) => {$(
        /// # Safety
        /// As for the Vulkan function of this name.
        pub unsafe extern "system" fn $name(commands: vk::CommandBuffer, $($arg: $Arg),*) {
            // SAFETY: the arguments are the caller's.
            unsafe {
                let device = DEVICES.get(commands);
                CommandChecker::note(&device, commands, $call, |it| it.needs($flags, "this command"));
                $(CommandChecker::note(&device, commands, $call, $note);)?
                (device.real.$name)(commands, $($arg),*);
            }
        }
    )*};
}

restricted_hooks! {
    "vkCmdDraw" cmd_draw(vertices: u32, instances: u32, vertex: u32, instance: u32)
        needs GRAPHICS;
    "vkCmdDrawIndexed" cmd_draw_indexed(
        indices: u32, instances: u32, index: u32, vertex: i32, instance: u32,
    ) needs GRAPHICS;
    "vkCmdDrawIndirect" cmd_draw_indirect(buffer: vk::Buffer, offset: u64, count: u32, stride: u32)
        needs GRAPHICS;
    "vkCmdDrawIndexedIndirect" cmd_draw_indexed_indirect(
        buffer: vk::Buffer, offset: u64, count: u32, stride: u32,
    ) needs GRAPHICS;
    "vkCmdDrawIndirectCount" cmd_draw_indirect_count(
        buffer: vk::Buffer, offset: u64, counter: vk::Buffer, at: u64, most: u32, stride: u32,
    ) needs GRAPHICS;
    "vkCmdDrawIndexedIndirectCount" cmd_draw_indexed_indirect_count(
        buffer: vk::Buffer, offset: u64, counter: vk::Buffer, at: u64, most: u32, stride: u32,
    ) needs GRAPHICS;
    "vkCmdBeginRenderPass" cmd_begin_render_pass(
        info: *const vk::RenderPassBeginInfo, contents: vk::SubpassContents,
    ) needs GRAPHICS, CommandChecker::note_shader_use;
    "vkCmdBeginRenderPass2" cmd_begin_render_pass2(
        info: *const vk::RenderPassBeginInfo, subpass: *const vk::SubpassBeginInfo,
    ) needs GRAPHICS, CommandChecker::note_shader_use;
    "vkCmdBeginRendering" cmd_begin_rendering(info: *const vk::RenderingInfo)
        needs GRAPHICS, CommandChecker::note_shader_use;
    "vkCmdBindIndexBuffer" cmd_bind_index_buffer(
        buffer: vk::Buffer, offset: u64, kind: vk::IndexType,
    ) needs GRAPHICS;
    "vkCmdBindVertexBuffers" cmd_bind_vertex_buffers(
        first: u32, count: u32, buffers: *const vk::Buffer, offsets: *const u64,
    ) needs GRAPHICS;
    "vkCmdSetViewport" cmd_set_viewport(first: u32, count: u32, viewports: *const vk::Viewport)
        needs GRAPHICS;
    "vkCmdSetScissor" cmd_set_scissor(first: u32, count: u32, scissors: *const vk::Rect2D)
        needs GRAPHICS;
    "vkCmdDispatch" cmd_dispatch(x: u32, y: u32, z: u32) needs COMPUTE;
    "vkCmdDispatchBase" cmd_dispatch_base(x0: u32, y0: u32, z0: u32, x: u32, y: u32, z: u32)
        needs COMPUTE;
    "vkCmdDispatchIndirect" cmd_dispatch_indirect(buffer: vk::Buffer, offset: u64) needs COMPUTE;
    "vkCmdBindPipeline" cmd_bind_pipeline(point: vk::PipelineBindPoint, pipeline: vk::Pipeline)
        needs bound_at(point), CommandChecker::note_shader_use;
    "vkCmdBindDescriptorSets" cmd_bind_descriptor_sets(
        point: vk::PipelineBindPoint, layout: vk::PipelineLayout, first: u32,
        count: u32, sets: *const vk::DescriptorSet, offset_count: u32, offsets: *const u32,
    ) needs bound_at(point);
    "vkCmdPushConstants" cmd_push_constants(
        layout: vk::PipelineLayout, stages: vk::ShaderStageFlags,
        offset: u32, size: u32, values: *const c_void,
    ) needs GRAPHICS_OR_COMPUTE;
    "vkCmdSetEvent" cmd_set_event(event: vk::Event, stages: vk::PipelineStageFlags)
        needs GRAPHICS_OR_COMPUTE;
    "vkCmdSetEvent2" cmd_set_event2(event: vk::Event, info: *const vk::DependencyInfo)
        needs GRAPHICS_OR_COMPUTE;
    "vkCmdResetEvent" cmd_reset_event(event: vk::Event, stages: vk::PipelineStageFlags)
        needs GRAPHICS_OR_COMPUTE;
    "vkCmdResetEvent2" cmd_reset_event2(event: vk::Event, stages: vk::PipelineStageFlags2)
        needs GRAPHICS_OR_COMPUTE;
    "vkCmdResetQueryPool" cmd_reset_query_pool(pool: vk::QueryPool, first: u32, count: u32)
        needs GRAPHICS_OR_COMPUTE;
    "vkCmdBeginQuery" cmd_begin_query(pool: vk::QueryPool, query: u32, flags: vk::QueryControlFlags)
        needs GRAPHICS_OR_COMPUTE;
    "vkCmdCopyQueryPoolResults" cmd_copy_query_pool_results(
        pool: vk::QueryPool, first: u32, count: u32,
        buffer: vk::Buffer, offset: u64, stride: u64, flags: vk::QueryResultFlags,
    ) needs GRAPHICS_OR_COMPUTE;

    "vkCmdBlitImage" cmd_blit_image(
        from: vk::Image, from_layout: vk::ImageLayout, to: vk::Image, to_layout: vk::ImageLayout,
        count: u32, regions: *const vk::ImageBlit, filter: vk::Filter,
    ) needs GRAPHICS, |it| for region in array(regions, count) {
        it.blit(from, region.src_subresource, to, region.dst_subresource, region.dst_offsets);
    };
    "vkCmdBlitImage2" cmd_blit_image2(info: *const vk::BlitImageInfo2) needs GRAPHICS, |it| {
        let (from, to) = ((*info).src_image, (*info).dst_image);
        for region in array((*info).p_regions, (*info).region_count) {
            it.blit(from, region.src_subresource, to, region.dst_subresource, region.dst_offsets);
        }
    };
    "vkCmdResolveImage" cmd_resolve_image(
        from: vk::Image, from_layout: vk::ImageLayout, to: vk::Image, to_layout: vk::ImageLayout,
        count: u32, regions: *const vk::ImageResolve,
    ) needs GRAPHICS, |it| it.copy_image(from, to, image_regions!(regions, count));
    "vkCmdResolveImage2" cmd_resolve_image2(info: *const vk::ResolveImageInfo2) needs GRAPHICS, |it| {
        let regions = image_regions!((*info).p_regions, (*info).region_count);
        it.copy_image((*info).src_image, (*info).dst_image, regions);
    };
}

/// # Safety
/// As for `vkCmdExecuteCommands`.
pub unsafe extern "system" fn cmd_execute_commands(
    commands: vk::CommandBuffer,
    count: u32,
    secondaries: *const vk::CommandBuffer,
) {
    // SAFETY: the arguments are the caller's.
    unsafe {
        let device = DEVICES.get(commands);
        CommandChecker::note(&device, commands, "vkCmdExecuteCommands", |it| {
            array(secondaries, count).iter().for_each(|&secondary| it.execute(secondary));
        });
        (device.real.cmd_execute_commands)(commands, count, secondaries);
    }
}
