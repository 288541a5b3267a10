//! A shader whose descriptors are in one of the library's buffers.

use ash::ext::descriptor_buffer;
use ash::vk::{
    self, AccessFlags2 as Flags, BufferUsageFlags as Raw, PipelineStageFlags2 as Stages,
};
use vkstage::*;

use crate::kit::*;
use crate::support::{STORAGE, shader_module, spirv};

/// increment.comp, with layouts that take its two bindings from a descriptor buffer.
fn pipeline(engine: &Engine) -> (vk::Pipeline, vk::PipelineLayout, vk::DescriptorSetLayout) {
    let compute = vk::ShaderStageFlags::COMPUTE;
    let bindings = [0, 1].map(|index| {
        let binding = vk::DescriptorSetLayoutBinding::default().binding(index);
        binding.descriptor_type(STORAGE).descriptor_count(1).stage_flags(compute)
    });
    let info = vk::DescriptorSetLayoutCreateInfo::default()
        .flags(vk::DescriptorSetLayoutCreateFlags::DESCRIPTOR_BUFFER_EXT)
        .bindings(&bindings);
    // SAFETY: the extension is on, the shader matches the layout, and the engine keeps each object.
    unsafe {
        let sets = [engine.own(engine.vk.create_descriptor_set_layout(&info, None).unwrap())];
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets);
        let layout = engine.own(engine.vk.create_pipeline_layout(&info, None).unwrap());
        let module = shader_module(&engine.vk, spirv!("increment.comp")).unwrap();
        let stage = vk::PipelineShaderStageCreateInfo::default().stage(compute).module(*module);
        let info = vk::ComputePipelineCreateInfo::default()
            .flags(vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT)
            .stage(stage.name(c"main"))
            .layout(layout);
        let created = engine.vk.create_compute_pipelines(Default::default(), &[info], None);
        (engine.own(created.unwrap()[0]), layout, sets[0])
    }
}

#[test]
fn a_shader_reads_through_descriptors_that_were_written_to_a_buffer() {
    const USAGE: Raw = Raw::RESOURCE_DESCRIPTOR_BUFFER_EXT;
    let names = [descriptor_buffer::NAME, ash::khr::synchronization2::NAME];
    let mut wanted =
        vk::PhysicalDeviceDescriptorBufferFeaturesEXT::default().descriptor_buffer(true);
    let features = vk::PhysicalDeviceFeatures2::default().push_next(&mut wanted);
    // SAFETY: all else that the extensions depend on is in Vulkan 1.2, and the structure is theirs.
    for rig in unsafe { rigs_with(&names, &features) } {
        let engine = Engine::new(&rig.device);
        let functions = descriptor_buffer::Device::new(&rig.device.raw().instance, &engine.vk);
        let limits: vk::PhysicalDeviceDescriptorBufferPropertiesEXT<'_> = properties(&rig.device);
        let (pipeline, layout, set) = pipeline(&engine);
        // SAFETY: the extension is on, and the set's layout was made for it.
        let descriptor = unsafe {
            BufferDescriptor::new(functions.get_descriptor_set_layout_size(set), Usage::COPY_DST)
                .alignment(limits.descriptor_buffer_offset_alignment)
                .raw_usage(USAGE)
        };
        // The first is there so that the second has an offset.
        let [_first, descriptors] =
            [(); 2].map(|()| rig.device.create_buffer(&descriptor).unwrap());
        let write_descriptor = |binding, buffer: &Buffer| {
            let range = vk::DescriptorAddressInfoEXT::default()
                .address(buffer.device_address().unwrap())
                .range(buffer.size());
            let data = vk::DescriptorDataEXT { p_storage_buffer: &range };
            let info = vk::DescriptorGetInfoEXT::default().ty(STORAGE).data(data);
            let mut bytes = vec![0; limits.storage_buffer_descriptor_size];
            // SAFETY: the range is a live storage buffer's, and the layout has this binding.
            let offset = unsafe {
                functions.get_descriptor(&info, &mut bytes);
                functions.get_descriptor_set_layout_binding_offset(set, binding)
            };
            rig.queue.write_buffer(&descriptors, offset, &bytes).unwrap();
        };

        // The second round rewrites the descriptors while the first may still be reading them.
        let rounds = [[1, 2, 3], [40, 50, 60]].map(|words| {
            let (from, to) = (rig.holding(&words, DATA), rig.buffer(12, DATA));
            write_descriptor(0, &from);
            write_descriptor(1, &to);
            rig.run(|encoder| {
                let read = Access::raw2(Stages::COMPUTE_SHADER, Flags::DESCRIPTOR_BUFFER_READ_EXT);
                encoder.use_buffer(&descriptors, .., read)?;
                encoder.use_buffer(&from, .., Access::STORAGE_READ)?;
                encoder.use_buffer(&to, .., Access::STORAGE_WRITE)?;
                let binding = vk::DescriptorBufferBindingInfoEXT::default()
                    .address(descriptors.device_address()?)
                    .usage(USAGE);
                let point = vk::PipelineBindPoint::COMPUTE;
                // SAFETY: all three buffers are declared, and both bindings have three words.
                unsafe {
                    encoder.record_raw(|it| {
                        engine.vk.cmd_bind_pipeline(it, point, pipeline);
                        functions.cmd_bind_descriptor_buffers(it, &[binding]);
                        functions.cmd_set_descriptor_buffer_offsets(
                            it,
                            point,
                            layout,
                            0,
                            &[0],
                            &[0],
                        );
                        engine.vk.cmd_dispatch(it, 3, 1, 1);
                    })
                }
            });
            to
        });
        let seen = rounds.map(|to| rig.words(&to));
        assert_eq!(seen, [[2, 3, 4], [41, 51, 61]], "on {}", rig.teardown_check.name);
    }
}
