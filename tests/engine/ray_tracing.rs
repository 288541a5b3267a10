//! Rays through acceleration structures whose every buffer is the library's, as is every barrier.

use std::rc::Rc;

use ash::khr::{acceleration_structure, deferred_host_operations, ray_tracing_pipeline};
use ash::vk::{
    self, AccessFlags2 as Flags, BufferUsageFlags as Raw, PipelineStageFlags2 as Stages,
};
use bytemuck::{Pod, Zeroable, bytes_of, cast_slice};
use vkstage::*;

use crate::common::*;
use crate::kit::*;
use crate::support::{PipelineLayout, STORAGE, shader_module, spirv};

const BUILD: Stages = Stages::ACCELERATION_STRUCTURE_BUILD_KHR;
const TRACE: Stages = Stages::RAY_TRACING_SHADER_KHR;

/// `VkAccelerationStructureInstanceKHR`, which ash's unions keep from being plain data.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Instance {
    transform: [[f32; 4]; 3],
    custom_index_and_mask: u32,
    hit_record_and_flags: u32,
    bottom_level: vk::DeviceAddress,
}

/// A buffer that holds `contents`, placed after another of its kind so that it has an offset.
fn upload(engine: &Engine, contents: &[u8], usage: Raw, alignment: u64) -> Buffer {
    let descriptor = BufferInitDescriptor::new(contents, Usage::empty()).alignment(alignment);
    // SAFETY: the device has the ray tracing extensions on.
    let descriptor = unsafe { descriptor.raw_usage(usage) };
    engine.keep(engine.device.create_buffer_init(&descriptor).unwrap());
    engine.device.create_buffer_init(&descriptor).unwrap()
}

struct Structure {
    functions: acceleration_structure::Device,
    handle: vk::AccelerationStructureKHR,
    address: vk::DeviceAddress,
    buffer: Buffer,
}

impl Structure {
    /// Makes a structure, and records its build with the storage and the scratch buffer declared.
    ///
    /// # Safety
    /// `geometry` is valid for this level, has `count` primitives, and reads only what the encoder has
    /// just declared. The result is dropped after the GPU has finished with it.
    unsafe fn build(
        engine: &Engine,
        encoder: &mut CommandEncoder,
        level: vk::AccelerationStructureTypeKHR,
        geometry: vk::AccelerationStructureGeometryKHR<'_>,
        count: u32,
    ) -> Self {
        let device = &engine.device;
        let functions = acceleration_structure::Device::new(&device.raw().instance, &engine.vk);
        let geometries = [geometry];
        let build = vk::AccelerationStructureBuildGeometryInfoKHR::default()
            .ty(level)
            .geometries(&geometries);
        let (mut sizes, on_device) =
            (Default::default(), vk::AccelerationStructureBuildTypeKHR::DEVICE);
        // SAFETY: by the contract, and the extension is on.
        let storage = unsafe {
            functions.get_acceleration_structure_build_sizes(
                on_device,
                &build,
                &[count],
                &mut sizes,
            );
            BufferDescriptor::new(sizes.acceleration_structure_size, Usage::empty())
                .raw_usage(Raw::ACCELERATION_STRUCTURE_STORAGE_KHR)
        };
        let buffer = device.create_buffer(&storage).unwrap();

        // Most GPUs ask for 128 or 256, and lavapipe for much less.
        let limits: vk::PhysicalDeviceAccelerationStructurePropertiesKHR<'_> = properties(device);
        let alignment = limits.min_acceleration_structure_scratch_offset_alignment.max(256).into();
        let scratch = BufferDescriptor::new(sizes.build_scratch_size, Usage::STORAGE);
        let scratch = device.create_buffer(&scratch.alignment(alignment)).unwrap();
        let device_address = scratch.device_address().unwrap();
        assert_eq!(device_address % alignment, 0);

        let written = Access::raw2(BUILD, Flags::ACCELERATION_STRUCTURE_WRITE_KHR);
        encoder.use_buffer(&scratch, .., written).unwrap();
        let raw = encoder.use_buffer(&buffer, .., written).unwrap();
        let info = vk::AccelerationStructureCreateInfoKHR::default()
            .ty(level)
            .buffer(raw.buffer)
            .offset(raw.offset)
            .size(raw.size);
        let range = vk::AccelerationStructureBuildRangeInfoKHR::default().primitive_count(count);
        // SAFETY: both buffers are declared and have the sizes that the driver asked for. The contract
        // covers the inputs.
        unsafe {
            let handle = functions.create_acceleration_structure(&info, None).unwrap();
            let build = build
                .dst_acceleration_structure(handle)
                .scratch_data(vk::DeviceOrHostAddressKHR { device_address });
            let record =
                |it| functions.cmd_build_acceleration_structures(it, &[build], &[&[range]]);
            encoder.record_raw(record).unwrap();
            let info = vk::AccelerationStructureDeviceAddressInfoKHR::default()
                .acceleration_structure(handle);
            let address = functions.get_acceleration_structure_device_address(&info);
            Self { functions, handle, address, buffer }
        }
    }
}

impl Drop for Structure {
    fn drop(&mut self) {
        // SAFETY: by the contract of `build`.
        unsafe { self.functions.destroy_acceleration_structure(self.handle, None) };
    }
}

/// Uploads an input of a build and declares it. The encoder keeps the buffer alive.
fn input(
    engine: &Engine,
    encoder: &mut CommandEncoder,
    bytes: &[u8],
) -> vk::DeviceOrHostAddressConstKHR {
    let buffer = upload(engine, bytes, Raw::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR, 16);
    encoder.use_buffer(&buffer, .., Access::raw2(BUILD, Flags::SHADER_READ)).unwrap();
    vk::DeviceOrHostAddressConstKHR { device_address: buffer.device_address().unwrap() }
}

/// Two triangles, one around (0, 0, 1) and one around (1, 0, 2).
fn bottom_level(engine: &Engine, encoder: &mut CommandEncoder) -> Rc<Structure> {
    let around = |(x, z): (f32, f32)| [[x - 0.4, -0.4, z], [x + 0.4, -0.4, z], [x, 0.4, z]];
    let vertices = [(1.0, 2.0), (0.0, 1.0)].map(around);
    let triangles = vk::AccelerationStructureGeometryTrianglesDataKHR::default()
        .vertex_format(vk::Format::R32G32B32_SFLOAT)
        .vertex_data(input(engine, encoder, cast_slice(&vertices)))
        .vertex_stride(12)
        .max_vertex(5)
        .index_type(vk::IndexType::UINT32)
        .index_data(input(engine, encoder, cast_slice(&[3u32, 4, 5, 0, 1, 2])));
    let geometry = vk::AccelerationStructureGeometryKHR::default()
        .geometry_type(vk::GeometryTypeKHR::TRIANGLES)
        .geometry(vk::AccelerationStructureGeometryDataKHR { triangles });
    let level = vk::AccelerationStructureTypeKHR::BOTTOM_LEVEL;
    // SAFETY: the inputs are declared and hold two triangles, and the engine waits for the GPU.
    engine.keep(unsafe { Structure::build(engine, encoder, level, geometry, 2) })
}

/// Instance 7 is in place and has the first hit record. Instance 9 is moved by (3, 0, 10) and has the
/// second.
fn top_level(engine: &Engine, encoder: &mut CommandEncoder, bottom: &Structure) -> Rc<Structure> {
    let instances = [(7, 0, 0.0, 0.0), (9, 1, 3.0, 10.0)].map(|(index, record, x, z)| Instance {
        transform: [[1.0, 0.0, 0.0, x], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, z]],
        custom_index_and_mask: index | 0xff << 24,
        hit_record_and_flags: record,
        bottom_level: bottom.address,
    });
    let instances = vk::AccelerationStructureGeometryInstancesDataKHR::default().data(input(
        engine,
        encoder,
        cast_slice(&instances),
    ));
    let geometry = vk::AccelerationStructureGeometryKHR::default()
        .geometry_type(vk::GeometryTypeKHR::INSTANCES)
        .geometry(vk::AccelerationStructureGeometryDataKHR { instances });
    let read = Access::raw2(BUILD, Flags::ACCELERATION_STRUCTURE_READ_KHR);
    encoder.use_buffer(&bottom.buffer, .., read).unwrap();
    let level = vk::AccelerationStructureTypeKHR::TOP_LEVEL;
    // SAFETY: the two instances and their structure are declared, and the engine waits for the GPU.
    engine.keep(unsafe { Structure::build(engine, encoder, level, geometry, 2) })
}

/// A pipeline whose groups are the ray generation shader, the miss shader and the hit shader.
fn pipeline(
    engine: &Engine,
    functions: &ray_tracing_pipeline::Device,
) -> (vk::Pipeline, Rc<PipelineLayout>) {
    use vk::{RayTracingShaderGroupTypeKHR as Group, ShaderStageFlags as Stage};
    let shaders = [
        (Stage::RAYGEN_KHR, spirv!("trace.rgen")),
        (Stage::MISS_KHR, spirv!("trace.rmiss")),
        (Stage::CLOSEST_HIT_KHR, spirv!("trace.rchit")),
    ];
    let stages = shaders.map(|(stage, spirv)| {
        // SAFETY: the device has ray tracing pipelines on, and the engine keeps the module.
        let module = engine.keep(unsafe { shader_module(&engine.vk, spirv) }.unwrap());
        vk::PipelineShaderStageCreateInfo::default().stage(stage).module(**module).name(c"main")
    });
    let empty = vk::RayTracingShaderGroupCreateInfoKHR::default()
        .general_shader(vk::SHADER_UNUSED_KHR)
        .closest_hit_shader(vk::SHADER_UNUSED_KHR)
        .any_hit_shader(vk::SHADER_UNUSED_KHR)
        .intersection_shader(vk::SHADER_UNUSED_KHR);
    let groups = [
        empty.ty(Group::GENERAL).general_shader(0),
        empty.ty(Group::GENERAL).general_shader(1),
        empty.ty(Group::TRIANGLES_HIT_GROUP).closest_hit_shader(2),
    ];
    // SAFETY: the shaders match the layout, and the engine keeps it and the pipeline.
    unsafe {
        let layout = engine.keep(PipelineLayout::new(&engine.vk, &[STORAGE]).unwrap());
        let info = vk::RayTracingPipelineCreateInfoKHR::default()
            .stages(&stages)
            .groups(&groups)
            .max_pipeline_ray_recursion_depth(1)
            .layout(*layout.raw);
        let (now, uncached) = Default::default();
        let created = functions.create_ray_tracing_pipelines(now, uncached, &[info], None);
        (engine.own(created.unwrap()[0]), layout)
    }
}

/// Uploads and declares a shader binding table, and returns its ray generation, miss and hit regions.
/// After its handle, the miss record has the word 100, and the two hit records have 200 and 300.
fn binding_table(
    engine: &Engine,
    encoder: &mut CommandEncoder,
    functions: &ray_tracing_pipeline::Device,
    pipeline: vk::Pipeline,
) -> [vk::StridedDeviceAddressRegionKHR; 3] {
    let limits: vk::PhysicalDeviceRayTracingPipelinePropertiesKHR<'_> = properties(&engine.device);
    let (size, alignment) =
        (limits.shader_group_handle_size as usize, limits.shader_group_base_alignment.into());
    let stride = (size as u64 + 4).next_multiple_of(alignment);
    // SAFETY: the pipeline has three groups.
    let handles =
        unsafe { functions.get_ray_tracing_shader_group_handles(pipeline, 0, 3, 3 * size) }
            .unwrap();
    let mut records = zeros(4 * stride);
    for (index, group) in (0..).zip([0, 1, 2, 2]) {
        let word = 100 * index as u32;
        let record = [&handles[group * size..][..size], bytes_of(&word)].concat();
        put(&mut records, index * stride, &record);
    }
    let table = upload(engine, &records, Raw::SHADER_BINDING_TABLE_KHR, alignment);
    let read = Access::raw2(TRACE, Flags::SHADER_BINDING_TABLE_READ_KHR);
    encoder.use_buffer(&table, .., read).unwrap();
    [(0, 1), (1, 1), (2, 2)].map(|(first, count)| vk::StridedDeviceAddressRegionKHR {
        device_address: table.device_address().unwrap() + first * stride,
        stride,
        size: count * stride,
    })
}

#[test]
fn rays_hit_what_was_built_from_the_librarys_buffers() {
    // The record's word, the instance, the triangle and the distance, for the rays at x = 0 to 5.
    const MISS: [u32; 4] = [100, 0, 0, 0];
    const REPORTS: [[u32; 4]; 6] =
        [[200, 7, 0, 1], [200, 7, 1, 2], MISS, [300, 9, 0, 11], [300, 9, 1, 12], MISS];

    let names =
        [ray_tracing_pipeline::NAME, acceleration_structure::NAME, deferred_host_operations::NAME];
    let mut structures =
        vk::PhysicalDeviceAccelerationStructureFeaturesKHR::default().acceleration_structure(true);
    let mut pipelines =
        vk::PhysicalDeviceRayTracingPipelineFeaturesKHR::default().ray_tracing_pipeline(true);
    let features =
        vk::PhysicalDeviceFeatures2::default().push_next(&mut structures).push_next(&mut pipelines);
    // SAFETY: all else that the extensions depend on is in Vulkan 1.2, and the structures are theirs.
    for rig in unsafe { rigs_with(&names, &features) } {
        let (engine, mut encoder) = (Engine::new(&rig.device), rig.device.create_command_encoder());
        let functions = ray_tracing_pipeline::Device::new(&rig.device.raw().instance, &engine.vk);
        let reports = rig.buffer(size_of_val(&REPORTS) as u64, DATA);
        let bottom = bottom_level(&engine, &mut encoder);
        let top = top_level(&engine, &mut encoder, &bottom);
        let (pipeline, layout) = pipeline(&engine, &functions);
        let [generation, miss, hit] = binding_table(&engine, &mut encoder, &functions, pipeline);

        let traced = Access::raw2(TRACE, Flags::ACCELERATION_STRUCTURE_READ_KHR);
        encoder.use_buffer(&bottom.buffer, .., traced).unwrap();
        encoder.use_buffer(&top.buffer, .., traced).unwrap();
        let written = Access::raw2(TRACE, Flags::SHADER_STORAGE_WRITE);
        let raw = encoder.use_buffer(&reports, .., written).unwrap();
        let (point, rays) = (vk::PipelineBindPoint::RAY_TRACING_KHR, REPORTS.len() as u32);
        // SAFETY: all that the rays use is declared, and each ray has a report to write.
        unsafe {
            let bindings = engine.keep(layout.bindings(&[raw]).unwrap());
            encoder.record_raw(|it| {
                engine.vk.cmd_bind_pipeline(it, point, pipeline);
                layout.bind(it, point, &bindings, bytes_of(&top.address));
                let callable = Default::default();
                functions.cmd_trace_rays(it, &generation, &miss, &hit, &callable, rays, 1, 1);
            })
        }
        .unwrap();
        rig.queue.submit([encoder.finish().unwrap()]).unwrap();
        let seen = rig.queue.read_buffer::<[u32; 4]>(&reports, ..).unwrap();
        assert_eq!(seen, REPORTS, "on {}", rig.teardown_check.name);
    }
}
