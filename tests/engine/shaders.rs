//! What real shaders and draws see in the library's buffers.

use ash::vk;
use vkstage::*;

use crate::common::*;
use crate::kit::{Canvas, DATA, Engine};
use crate::support::{STORAGE, UNIFORM, Wave, WavePipeline, spirv};

#[test]
fn a_new_storage_buffer_reads_as_zeros() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (new, seen) = (rig.recycled(256, Usage::STORAGE), rig.buffer(256, DATA));
        rig.run(|encoder| engine.increment(encoder, &new, &seen));
        assert_eq!(rig.words(&seen), [1; 64]);
    }
}

#[test]
fn a_new_uniform_buffer_reads_as_zeros_around_what_was_written() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let pipeline = engine.pipeline(spirv!("increment_uniform.comp"), &[UNIFORM, STORAGE]);
        for written in [&[][..], &[41u32]] {
            let new = rig.recycled(256, Usage::UNIFORM | Usage::COPY_DST);
            let seen = rig.buffer(256, DATA);
            rig.queue.write_buffer(&new, 20, written).unwrap();
            rig.run(|encoder| {
                let from = encoder.use_buffer(&new, .., Access::UNIFORM)?;
                let to = encoder.use_buffer(&seen, .., Access::STORAGE_WRITE)?;
                let bindings = engine.bindings(&pipeline, &[from, to]);
                // SAFETY: both uses are declared, and both buffers have 64 words.
                unsafe {
                    encoder.record_raw(|commands| {
                        pipeline.dispatch(commands, &bindings, &[], [64, 1, 1])
                    })
                }
            });
            let mut expected = [1; 64];
            expected[5] += written.iter().sum::<u32>();
            assert_eq!(rig.words(&seen), expected);
        }
    }
}

#[test]
fn a_new_vertex_buffer_reads_as_zeros() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (canvas, new) = (Canvas::for_points(&engine), rig.recycled(64, Usage::VERTEX));
        // SAFETY: the buffer has 16 vertices.
        rig.run(|encoder| unsafe {
            canvas.draw(encoder, &new, None, |commands| {
                (0..16).for_each(|vertex| engine.vk.cmd_draw(commands, 1, 1, vertex, vertex));
            })
        });
        assert_eq!(canvas.pixels(1), [1; 16]);
    }
}

#[test]
fn a_new_index_buffer_reads_as_zeros() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        // With a vertex for every possible index, a wrong index shows as a wrong pixel.
        let vertices = rig.holding(&Vec::from_iter(41..41 + (1 << 16)), Usage::VERTEX);
        let (canvas, new) = (Canvas::for_points(&engine), rig.recycled(32, Usage::INDEX));
        // SAFETY: the buffer is declared, and has 16 indices.
        rig.run(|encoder| unsafe {
            let RawBuffer { buffer, offset, .. } = encoder.use_buffer(&new, .., Access::INDEX)?;
            canvas.draw(encoder, &vertices, None, |commands| {
                engine.vk.cmd_bind_index_buffer(commands, buffer, offset, vk::IndexType::UINT16);
                (0..16).for_each(|at| engine.vk.cmd_draw_indexed(commands, 1, 1, at, 0, at));
            })
        });
        assert_eq!(canvas.pixels(1), [42; 16]);
    }
}

#[test]
fn a_new_indirect_buffer_reads_as_zeros() {
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let (canvas, vertices) =
            (Canvas::for_points(&engine), rig.holding(&[41, 7], Usage::VERTEX));
        let draw = |arguments: &Buffer| {
            // SAFETY: the arguments are declared, and draw at most the first vertex.
            rig.run(|encoder| unsafe {
                let raw = encoder.use_buffer(arguments, .., Access::INDIRECT)?;
                canvas.draw(encoder, &vertices, None, |commands| {
                    engine.vk.cmd_draw_indirect(commands, raw.buffer, raw.offset, 1, 16);
                })
            });
            canvas.pixels(1)
        };
        let usage = Usage::INDIRECT | Usage::COPY_DST;
        assert_eq!(draw(&rig.recycled(16, usage)), [0; 16]);

        // One vertex of one instance. The first of each is left to be zero.
        let counts_only = rig.recycled(16, usage);
        rig.queue.write_buffer(&counts_only, 0, &[1u32, 1]).unwrap();
        assert_eq!(draw(&counts_only)[..2], [42, 0]);
    }
}

#[test]
fn the_shaders_wave_matches_the_cpus() {
    for rig in all_gpus() {
        let largest = Wave { side: 257, time: 99.3 };
        let buffer = rig.buffer(largest.size(), DATA);
        // SAFETY: each read waits for the dispatch before it.
        let pipeline = unsafe { WavePipeline::new(&rig.device, &buffer) }.unwrap();
        for wave in [Wave { side: 1, time: 0.0 }, Wave { side: 8, time: 0.4 }, largest] {
            rig.run(|encoder| {
                pipeline.record(encoder, wave).unwrap();
                Ok(())
            });
            let seen = rig.queue.read_buffer(&buffer, ..wave.size()).unwrap();
            wave.check(&seen, Wave::TOLERANCE).unwrap();
            let moments_later = Wave { time: wave.time + 0.01, ..wave };
            assert!(moments_later.check(&seen, Wave::TOLERANCE).is_err());
        }
    }
}

#[test]
fn a_triangle_from_written_vertices_and_a_projection_has_the_right_pixels() {
    // Column by column. It takes (x, y, z) to pixel (x / z, y / z).
    let projection: [[f32; 4]; 4] =
        [[0.125, 0.0, 0.0, 0.0], [0.0, 0.125, 0.0, 0.0], [-1.0, -1.0, 0.5, 1.0], [0.0; 4]];
    for rig in all_gpus() {
        let engine = Engine::new(&rig.device);
        let canvas = Canvas::for_triangles(&engine);
        let vertices = rig.buffer(36, Usage::VERTEX | Usage::COPY_DST);
        let camera = rig.buffer(64, Usage::UNIFORM | Usage::COPY_DST);
        rig.queue.write_buffer(&camera, 0, &projection).unwrap();

        // Two frames, with no wait between them. No edge passes through a pixel's centre.
        let triangles = [(2, 1, 8), (11, 9, 4)];
        for (left, top, leg) in triangles {
            let (x, y, leg) = (left as f32, top as f32, leg as f32 + 0.5);
            let corners =
                [[x, y, 1.0], [(x + leg) * 2.0, y * 2.0, 2.0], [x * 4.0, (y + leg) * 4.0, 4.0]];
            rig.queue.write_buffer(&vertices, 0, &corners).unwrap();
            // SAFETY: the buffer has three vertices.
            rig.run(|encoder| unsafe {
                canvas.draw(encoder, &vertices, Some(&camera), |commands| {
                    engine.vk.cmd_draw(commands, 3, 1, 0, 0);
                })
            });
            assert_eq!(canvas.texture.layout(), vk::ImageLayout::GENERAL);
        }

        let is_covered = |x, y| {
            triangles
                .iter()
                .any(|&(left, top, leg)| x >= left && y >= top && x - left + y - top < leg)
        };
        let side = Canvas::SIDE;
        let expected = (0..side * side).map(|at| u32::from(is_covered(at % side, at / side)));
        assert_eq!(canvas.pixels(side), Vec::from_iter(expected));
    }
}
