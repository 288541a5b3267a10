//! Balls that melt into each other, meshed anew each frame by marching cubes.
//!
//! shaders/viewer_metaballs.comp does the same on the GPU, from the same table.

use std::f32::consts::TAU;

use anyhow::{Result, ensure};
use bytemuck::{Pod, Zeroable};
use glam::{UVec3, Vec3};
use vkstage::{Buffer, BufferInitDescriptor, CommandEncoder, Device, Queue, Usage};

use super::cubes::{self, Edge};
use super::generator::Generator;
use super::{Geometry, Scene, Vertex, angle};
use crate::support::spirv;

const BALL_COUNT: usize = 14;
/// The surface is where the field has this strength.
const SURFACE: f32 = 0.2;
/// With n cells to a side, there is room for this many times n² triangles. Any more are left out.
const TRIANGLE_ROOM: u32 = 10;
const WORKGROUP_SIDE: u32 = 4;

#[derive(Clone, Copy, Default)]
struct Ball {
    center: Vec3,
    /// Its field fades to nothing at this distance.
    reach: f32,
    color: Vec3,
}

impl Ball {
    /// Each wanders on its own path, and its field stays within the grid, from -1 to 1.
    fn at(index: u32, seconds: f32) -> Self {
        let reach = 0.32 + 0.04 * (index * 3 % 5) as f32;
        let wander = |axis: u32| {
            let turns = 9 + (index * (3 + 2 * axis) + 5 * axis) % 13;
            (angle(seconds, turns) + (index * (index + 2 * axis + 1)) as f32).sin()
        };
        let hue = TAU * index as f32 / BALL_COUNT as f32;
        let channel = |third: f32| (0.56 + 0.44 * (hue - TAU * third / 3.0).cos()).powi(2);
        let center = Vec3::from([0, 1, 2].map(wander)) * (1.0 - reach);
        Self { center, reach, color: Vec3::from([0.0, 1.0, 2.0].map(channel)) }
    }

    /// As the shader reads it.
    fn packed(self) -> [[f32; 4]; 2] {
        [self.center.extend(self.reach).into(), self.color.extend(0.0).into()]
    }

    /// From 1 at the centre to 0 at its reach. The field is the cube of this.
    fn closeness(&self, point: Vec3) -> f32 {
        (1.0 - point.distance_squared(self.center) / (self.reach * self.reach)).max(0.0)
    }
}

/// A row of the marching cubes table, as the shader reads it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Case {
    count: u32,
    triangles: [[Edge; 3]; 5],
}

impl Case {
    fn new(case: u8) -> Result<Self> {
        let (triangles, mut row) = (cubes::triangles(case), Self::zeroed());
        ensure!(triangles.len() <= row.triangles.len(), "case {case} has too many triangles");
        row.count = triangles.len() as u32;
        row.triangles[..triangles.len()].copy_from_slice(&triangles);
        Ok(row)
    }
}

pub struct Metaballs {
    /// The cells along each side of the grid.
    side: u32,
    balls: [Ball; BALL_COUNT],
    table: Vec<Case>,
    /// The field at each corner of the grid.
    field: Vec<f32>,
    vertices: Vec<Vertex>,
    generator: Generator,
    ball_buffer: Buffer,
    queue: Queue,
}

impl Metaballs {
    /// # Safety
    /// As for [`SceneKind::create`](super::SceneKind::create).
    pub unsafe fn new(device: &Device, side: u32) -> Result<Self> {
        let table = (0..=u8::MAX).map(Case::new).collect::<Result<Vec<_>>>()?;
        let balls = [Ball::default(); BALL_COUNT];
        let table_buffer = device.create_buffer_init(
            &BufferInitDescriptor::new(&table, Usage::STORAGE).label("marching cubes table"),
        )?;
        let ball_buffer = device.create_buffer_init(
            &BufferInitDescriptor::new(&balls.map(Ball::packed), Usage::STORAGE | Usage::COPY_DST)
                .label("balls"),
        )?;

        let capacity = u64::from(TRIANGLE_ROOM * side * side) * size_of::<[Vertex; 3]>() as u64;
        let inputs = vec![table_buffer, ball_buffer.clone()];
        // SAFETY: these are the shader's inputs, and the rest is by the contract.
        let generator =
            unsafe { Generator::new(device, spirv!("viewer_metaballs.comp"), capacity, inputs) }?;
        let (field, vertices, queue) = (Vec::new(), Vec::new(), device.queue());
        Ok(Self { side, balls, table, field, vertices, generator, ball_buffer, queue })
    }

    fn position(&self, grid_point: UVec3) -> Vec3 {
        grid_point.as_vec3() * (2.0 / self.side as f32) - 1.0
    }

    fn field_index(&self, grid_point: UVec3) -> usize {
        let points = self.side + 1;
        ((grid_point.z * points + grid_point.y) * points + grid_point.x) as usize
    }

    /// Adds each ball to just the part of the grid that it reaches.
    fn sample_field(&mut self) {
        self.field.clear();
        self.field.resize((self.side as usize + 1).pow(3), 0.0);
        for ball in self.balls {
            let to_grid = |point: Vec3| ((point + 1.0) * (self.side as f32 / 2.0)).as_uvec3();
            let last = to_grid(ball.center + ball.reach).min(UVec3::splat(self.side));
            for_each_between(to_grid(ball.center - ball.reach), last + 1, |point| {
                let index = self.field_index(point);
                self.field[index] += ball.closeness(self.position(point)).powi(3);
            });
        }
    }

    fn mesh_cell(&mut self, cell: UVec3) {
        let corner = |index: u32| cell + UVec3::new(index & 1, index >> 1 & 1, index >> 2);
        let field: [f32; 8] =
            std::array::from_fn(|c| self.field[self.field_index(corner(c as u32))]);
        let case: usize = (0..8).map(|c| usize::from(field[c] > SURFACE) << c).sum();
        for index in 0..self.table[case].count as usize {
            let triangle = self.table[case].triangles[index].map(|[inside, outside]| {
                let (high, low) = (field[inside as usize], field[outside as usize]);
                let (from, to) = (self.position(corner(inside)), self.position(corner(outside)));
                self.vertex_at(from.lerp(to, (high - SURFACE) / (high - low)))
            });
            self.vertices.extend(triangle);
        }
    }

    fn vertex_at(&self, position: Vec3) -> Vertex {
        let (mut normal, mut color, mut total) = (Vec3::ZERO, Vec3::ZERO, 0.0);
        for ball in &self.balls {
            let outward = (position - ball.center) / ball.reach;
            normal += outward * ball.closeness(position).powi(2) / ball.reach;
            let weight = (outward.length_squared() + 0.01).powi(-3);
            color += ball.color * weight;
            total += weight;
        }
        Vertex::new(position, normal.normalize_or_zero(), color / total)
    }
}

impl Scene for Metaballs {
    fn capacity(&self) -> u64 {
        self.generator.vertices.size()
    }

    fn set_time(&mut self, seconds: f32) {
        self.balls = std::array::from_fn(|index| Ball::at(index as u32, seconds));
    }

    fn mesh(&mut self) {
        self.sample_field();
        self.vertices.clear();
        for_each_between(UVec3::ZERO, UVec3::splat(self.side), |cell| self.mesh_cell(cell));
        self.vertices.truncate(self.capacity() as usize / size_of::<Vertex>());
    }

    fn vertices(&self) -> &[u8] {
        bytemuck::cast_slice(&self.vertices)
    }

    fn generate(&self, encoder: &mut CommandEncoder) -> Result<Geometry> {
        self.queue.write_buffer(&self.ball_buffer, 0, &self.balls.map(Ball::packed))?;
        let groups = [self.side.div_ceil(WORKGROUP_SIDE); 3];
        // SAFETY: the shader neither writes nor counts a triangle that it has no room for.
        unsafe { self.generator.run(encoder, bytemuck::bytes_of(&self.side), groups) }
    }
}

fn for_each_between(start: UVec3, end: UVec3, mut visit: impl FnMut(UVec3)) {
    for z in start.z..end.z {
        for y in start.y..end.y {
            (start.x..end.x).for_each(|x| visit(UVec3::new(x, y, z)));
        }
    }
}
