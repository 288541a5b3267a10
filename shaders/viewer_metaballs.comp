#version 450

// Marching cubes, as examples/viewer/scene/metaballs.rs does it on the CPU. Each invocation meshes
// one cell, and claims room for its triangles by adding to the draw's own vertex count.

layout(local_size_x = 4, local_size_y = 4, local_size_z = 4) in;

layout(push_constant) uniform Grid {
    uint side;
};

// Position, normal and colour. As vec3s, they would be padded.
layout(binding = 0) writeonly buffer Vertices {
    float vertices[][3][3];
};

// The start of a VkDrawIndirectCommand, which is all zeros to begin with.
layout(binding = 1) buffer Arguments {
    uint vertex_count;
    uint instance_count;
};

struct Edge {
    uint inside;
    uint outside;
};

struct Case {
    uint triangle_count;
    Edge edges[15];
};

layout(binding = 2) readonly buffer Table {
    Case cases[256];
};

struct Ball {
    vec3 center;
    float reach;
    vec3 color;
};

layout(binding = 3) readonly buffer Balls {
    Ball balls[];
};

const float SURFACE = 0.2;

vec3 corner_position(uint corner) {
    uvec3 grid_point = gl_GlobalInvocationID + (uvec3(corner) >> uvec3(0, 1, 2) & 1u);
    return vec3(grid_point) * (2.0 / float(side)) - 1.0;
}

float closeness(Ball ball, vec3 point) {
    vec3 offset = point - ball.center;
    return max(1.0 - dot(offset, offset) / (ball.reach * ball.reach), 0.0);
}

// The columns are the position, the normal and the colour.
mat3 vertex_at(vec3 position) {
    vec3 normal = vec3(0.0);
    vec4 color = vec4(0.0);
    for (int index = 0; index < balls.length(); index++) {
        Ball ball = balls[index];
        vec3 outward = (position - ball.center) / ball.reach;
        float near = closeness(ball, position);
        normal += outward * near * near / ball.reach;
        color += vec4(ball.color, 1.0) * pow(dot(outward, outward) + 0.01, -3.0);
    }
    normal = dot(normal, normal) > 0.0 ? normalize(normal) : normal;
    return mat3(position, normal, color.rgb / color.a);
}

void main() {
    if (gl_GlobalInvocationID == uvec3(0)) {
        instance_count = 1;
    }
    if (any(greaterThanEqual(gl_GlobalInvocationID, uvec3(side)))) {
        return;
    }

    float field[8] = float[](0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0);
    for (int index = 0; index < balls.length(); index++) {
        Ball ball = balls[index];
        for (uint corner = 0; corner < 8; corner++) {
            float near = closeness(ball, corner_position(corner));
            field[corner] += near * near * near;
        }
    }
    uint row = 0;
    for (uint corner = 0; corner < 8; corner++) {
        row |= uint(field[corner] > SURFACE) << corner;
    }
    uint count = 3 * cases[row].triangle_count;
    if (count == 0) {
        return;
    }

    uint first = atomicAdd(vertex_count, count);
    uint room = uint(vertices.length());
    if (first + count > room) {
        // Whoever takes the count past the end brings it back, so the draw stays in the buffer.
        atomicMin(vertex_count, room);
        count = room - min(first, room);
    }
    for (uint index = 0; index < count; index++) {
        Edge edge = cases[row].edges[index];
        float high = field[edge.inside];
        float along = (high - SURFACE) / (high - field[edge.outside]);
        vec3 position = mix(corner_position(edge.inside), corner_position(edge.outside), along);
        mat3 vertex = vertex_at(position);
        for (uint part = 0; part < 3; part++) {
            vec3 value = vertex[part];
            vertices[first + index][part] = float[](value.x, value.y, value.z);
        }
    }
}
