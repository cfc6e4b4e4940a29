"""How clients reach the simulated exchange: its connections and its endpoints."""
