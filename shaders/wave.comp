#version 450

// The wave grid, point for point as examples/support/wave.rs makes it on the CPU.

layout(local_size_x = 8, local_size_y = 8) in;

layout(push_constant) uniform Wave {
    uint side;
    float time;
};

// An array of vec3 would be padded to 16 bytes a point.
layout(binding = 0) writeonly buffer Positions {
    float positions[];
};

const float TAU = 6.2831853;
const float HEIGHT = 0.1;
const float RIPPLES = 2.5;

void main() {
    uvec2 cell = gl_GlobalInvocationID.xy;
    if (cell.x >= side || cell.y >= side) {
        return;
    }
    vec2 point = vec2(cell) * (2.0 / float(max(side, 2) - 1)) - 1.0;
    // Vulkan bounds the error of sin only from -pi to pi.
    float turns = fract(length(point) * RIPPLES - time) - 0.5;

    uint first = 3 * (cell.y * side + cell.x);
    positions[first] = point.x;
    positions[first + 1] = HEIGHT * sin(TAU * turns);
    positions[first + 2] = point.y;
}
